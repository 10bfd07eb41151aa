"""Verdicts on switch statuses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastse.columns import Floats


@dataclass(frozen=True)
class Review:
    reported: Floats
    verdict: Any
    evidence: Floats
    findings: tuple[Any, ...] = ()
    messages: tuple[str, ...] = ()


def review_reported(solution: Any, threshold: float | None) -> Review:
    closed = solution.setup.plan.network.switches.closed
    return Review(closed, np.full(closed.size, None), np.full(closed.size, np.nan))
