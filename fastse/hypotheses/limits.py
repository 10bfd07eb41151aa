"""Limits on the work of a search. They decide what is tried, and never what is believed."""

MOST_ROUNDS = 25
SHORTLIST = 20  # of the best by a quick test, which get an exact one
SEVERAL = 10  # of what takes an estimate each
FEW = 4  # of what takes a search of its own each
SAMPLE = 64  # elements or scans that stand for all; their median is good to a sixth of their spread


def sampled(count: int, at_least: int = SAMPLE) -> slice:
    """Evenly spaced positions among so many."""
    return slice(None, None, count // at_least or 1)
