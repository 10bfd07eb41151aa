"""Estimating and judging switch statuses. Not a public interface."""
