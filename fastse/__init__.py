"""Power system state estimation."""
