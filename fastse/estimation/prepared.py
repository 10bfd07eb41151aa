"""What batches, workers and other packages see of an `Estimator`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from fastse.base.columns import Flags, Floats
from fastse.engine.plan import Plan
from fastse.model.measurements import Measurements
from fastse.model.network import Network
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
    """A network and its meters, and the function that estimates one scan on them.

    `rebuild` plans the same estimator again from its inputs. Only that is pickled, as a plan is far larger.
    """

    network: Network
    meters: Measurements
    whole_plan: Callable[[], Plan]
    estimate: EstimateScan
    is_plain: bool  # whether an estimate is one least squares solve, of the readings as they are given
    rebuild: Callable[[], PreparedEstimator]

    @property
    def plan(self) -> Plan:
        """Of the whole network. If sections are merged, it is made on first use."""
        return self.whole_plan()

    def __reduce__(self) -> tuple[Any, ...]:
        return self.rebuild, ()
