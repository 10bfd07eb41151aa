"""Non-technical losses: evidence pooled over scans, and the search for what explains it."""
