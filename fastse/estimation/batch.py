"""The estimates of many scans."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Flags, Floats, Indices, frozen
from fastse.base.errors import InputError
from fastse.base.progress import progress_bar
from fastse.base.result_tables import Columns, frame
from fastse.base.text import counting
from fastse.engine.plan import Plan
from fastse.estimation import chunks, tally
from fastse.estimation.chunks import Scans
from fastse.estimation.prepared import PreparedEstimator
from fastse.estimation.workers import worker_pool
from fastse.hypotheses.findings import Finding
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_COPIED_READINGS = 1 << 20  # a larger input is not copied; checksums detect a change to it


class Batch:
    """The estimates of many scans, from `Estimator.estimate_many`. It never changes.

    Every array has one row a scan, and means what it does in a `Result`. A scan without an estimate has NaN
    voltages, and its `messages` say why.
    """

    def __init__(
        self, estimator: PreparedEstimator, scans: Scans, kept: Columns, workers: int | None
    ) -> None:
        self._estimator, self._scans, self._kept, self._workers = estimator, scans, kept, workers

    def _column(self, name: str) -> NDArray[Any]:
        return frozen(self._kept[name]).view()

    @property
    def network(self) -> Network:
        return self._estimator.network

    @property
    def meters(self) -> Measurements:
        """The meter plan: one row for each column of the values and of `normalized_residuals`."""
        return self._estimator.meters

    @property
    def time(self) -> NDArray[np.datetime64]:
        """The time of each scan, or NaT if the scans did not come from a series."""
        return self._column("time")

    @property
    def vm_pu(self) -> Floats:
        return self._column("vm_pu")

    @property
    def va_deg(self) -> Floats:
        return self._column("va_deg")

    @property
    def converged(self) -> Flags:
        return self._column("converged")

    @property
    def complete(self) -> Flags:
        return self._column("complete")

    @property
    def iterations(self) -> Indices:
        return self._column("iterations")

    @property
    def objective(self) -> Floats:
        return self._column("objective")

    @property
    def dof(self) -> Indices:
        return self._column("dof")

    @property
    def chi2_passed(self) -> Flags:
        return self._column("chi2_passed")

    @cached_property
    def messages(self) -> tuple[tuple[str, ...], ...]:
        """For each scan, why it is incomplete or fails the χ² test. It is empty for a sound scan."""
        return tuple(self._kept["messages"])

    @cached_property
    def findings(self) -> tuple[tuple[Finding, ...], ...]:
        """For each scan that fails the χ² test or had bad data removed, its findings. Others have none."""
        return tuple(self._kept["findings"])

    @property
    def normalized_residuals(self) -> Floats:
        """They are computed on first use, by estimating the scans again in this process."""
        if "normalized" not in self._kept:
            found = {"normalized": np.empty(self._scans.value.shape), "checksum": np.empty(len(self), int)}
            with worker_pool(self._estimator, self._workers) as workers:
                _gather(workers.map(chunks.normalized_residuals, self._scans.chunks()), found)
            self._require_unchanged(found["checksum"], 0)
            self._kept["normalized"] = found["normalized"]
        return self._column("normalized")

    def result(self, scan: int) -> Result:
        """One scan estimated again, with its flows, deviations and tables."""
        if not isinstance(scan, int | np.integer) or not -len(self) <= scan < len(self):
            raise InputError(f"there is no scan {scan!r} in a batch of {len(self)}; the first is 0")
        position = int(scan) % len(self)
        part = self._scans.part(position, position + 1)
        self._require_unchanged(part.checksums(), position)
        return self._estimator.estimate(part.value[0], std_dev=part.deviations(0), suspect=part.suspects(0))

    def _require_unchanged(self, checksums: Indices, first: int) -> None:
        if (changed := checksums != self._kept["checksum"][first : first + checksums.size]).any():
            raise InputError(
                f"the values of scan {first + changed.argmax()} have changed since the batch was estimated, "
                "and it keeps no copy of so large an input; ask before changing them, or pass a copy"
            )

    @property
    def scans(self) -> pd.DataFrame:
        """A table with one row for each scan."""
        return frame(tally.scan_table(self._kept))

    @property
    def buses(self) -> pd.DataFrame:
        """A table with one row for each bus in each scan."""
        return frame(tally.bus_table(self._estimator.plan, self._kept))

    @cached_property
    def _tally(self) -> tally.Tally:
        totals = tally.Tally(self._estimator.plan)
        totals.add(self._kept)
        return totals

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return self._tally.to_dict() | {"scans": list(tally.scan_records(self._estimator.plan, self._kept))}

    def summary(self) -> str:
        """A few lines for a person."""
        return self._tally.summary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self._estimator, self._scans, self._kept, self._workers)

    def __len__(self) -> int:
        return len(self._scans)

    def __repr__(self) -> str:
        return f"<Batch: {counting(len(self), 'scan')}, {self.converged.sum():,} converged>"


def plan_of(batch: Batch) -> Plan:
    """For fastse's other packages. It is a function so that it is no part of the public class."""
    return batch._estimator.plan


def columns_of(batch: Batch) -> Columns:
    """What the batch keeps of each scan, in the form that `chunks.estimates` gives."""
    return batch._kept


def estimate_many(
    estimator: PreparedEstimator, scans: Scans, workers: int | None, executor: Any, progress: bool
) -> Batch:
    if scans.value.size <= _COPIED_READINGS:
        scans = deepcopy(scans.part(0, len(scans)))
    with worker_pool(estimator, workers, executor) as pool:
        kept = chunks.empty_columns(len(scans), len(estimator.network.buses))
        _gather(pool.map(chunks.estimates, scans.chunks()), kept, progress)
    return Batch(estimator, scans, kept, workers if executor is None else None)


def _gather(parts: Iterator[Columns], whole: Columns, progress: bool = False) -> None:
    done, total = 0, len(whole["checksum"])
    # Even a hidden bar would start a thread in the caller's process.
    with progress_bar(True, total, "Estimating", "scans") if progress else nullcontext() as bar:
        for part in parts:
            count = len(part["checksum"])
            for name, column in part.items():
                whole[name][done : done + count] = column
            done += count
            if bar is not None:
                bar.update(count)
