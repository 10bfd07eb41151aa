"""What a meter plan can see, where it is fragile, and what to add."""
