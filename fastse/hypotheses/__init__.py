"""Testing hypotheses on what is wrong."""
