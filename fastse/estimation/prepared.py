"""What batches, workers and other packages see of an `Estimator`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from fastse.base.columns import Flags, Floats
from fastse.engine.plan import Plan
from fastse.results.result import Result


class EstimateScan(Protocol):
    def __call__(
        self,
        values: Floats,
        *,
        start: Result | None = None,
        std_dev: Floats | None,
        suspect: Flags | None = None,
    ) -> Result: ...


@dataclass(frozen=True, eq=False)
class PreparedEstimator:
    """A plan, and the function that estimates one scan on it.

    `rebuild` plans the same estimator again from its inputs. Only that is pickled, as a plan is far larger.
    """

    plan: Plan
    estimate: EstimateScan
    rebuild: Callable[[], PreparedEstimator]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.rebuild, ()
