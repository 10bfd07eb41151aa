"""Many scans of one meter plan: cut into chunks, estimated on any workers, and gathered in order."""
