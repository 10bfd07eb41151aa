"""Errors, ids, columns, tables and tests of significance: what every other package builds on."""
