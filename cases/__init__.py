"""Bundled example networks. README.md in this folder credits their sources."""
