"""The `estimate` command: one scan, scan after scan, or many scans cut into chunks for any workers."""
