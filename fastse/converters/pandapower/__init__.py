"""pandapower nets. Only their tables are read, so pandapower itself is never imported."""
