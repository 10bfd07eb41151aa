"""Whole classes of readings in a wrong unit, or with a wrong sign."""
