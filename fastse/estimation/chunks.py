"""A chunk of scans, which is the unit of work, and what is kept of its estimates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastse.base.arrays import read_only, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import FastSEError, InputError
from fastse.base.result_tables import Columns
from fastse.base.significance import chi2_limit
from fastse.estimation.groups import keep_sound_scans
from fastse.estimation.prepared import PreparedEstimator
from fastse.hypotheses.units.misreadings import USUAL_VOLTAGE
from fastse.model.measurements import Measurements
from fastse.model.series import Series
from fastse.results.result import Result, outline_of
from fastse_kernels.lanes import WIDTH
from fastse_kernels.scans import add_checksums

# Each chunk starts cold. Its size must not depend on the number of workers, or the results would too.
_CHUNK_READINGS, _FEWEST_SCANS, _USUAL_SCANS = 1 << 19, 2, 32
# A long batch has larger chunks, over which the cold start is spread, but still a few of them.
_MOST_READINGS, _MOST_SCANS, _FEWEST_CHUNKS = 1 << 23, 256, 4
_SIMILAR_MISFIT = 2.0  # misfits within this factor are assumed to have the same cause


@dataclass(frozen=True, eq=False)
class Scans:
    """One scan a row. Without `std_dev`, the deviations are the plan's. Without `suspect`, no reading is."""

    value: NDArray[Any]
    std_dev: NDArray[Any] | None
    time: NDArray[np.datetime64]
    suspect: Flags | None = None

    @classmethod
    def given(cls, values: ArrayLike, std_dev: ArrayLike | None, meters: int) -> Scans:
        """Wrap the caller's arrays. Numeric ones are neither copied nor converted."""
        value = _table("values", values, meters)
        deviations = None if std_dev is None else _table("std_dev", std_dev, meters)
        if deviations is not None and len(deviations) != len(value):
            raise InputError(f"std_dev has {len(deviations)} scans, but values has {len(value)}")
        return cls(value, deviations, np.broadcast_to(np.datetime64("NaT", "us"), len(value)))

    @classmethod
    def of(cls, series: Series) -> Scans:
        return cls(series.value, series.std_dev, series.time, series.suspect).against(series.plan)

    def against(self, plan: Measurements) -> Scans:
        """Drop the scans' own deviations if they equal those of the plan, and their flags if none is set."""
        usual = (self.std_dev == plan.std_dev) | np.isnan(self.value)
        suspect = self.suspect if self.suspect is not None and self.suspect.any() else None
        return replace(self, std_dev=None if usual.all() else self.std_dev, suspect=suspect)

    def __len__(self) -> int:
        return len(self.value)

    def part(self, start: int, stop: int) -> Scans:
        """These scans as contiguous floats, which are copied only if they are not."""
        std_dev = None if self.std_dev is None else read_only(self.std_dev[start:stop])
        suspect = None if self.suspect is None else self.suspect[start:stop]
        return Scans(read_only(self.value[start:stop]), std_dev, self.time[start:stop].copy(), suspect)

    def chunks(self) -> Iterator[Scans]:
        meters = max(self.value.shape[1], 1)
        size = min(max(_CHUNK_READINGS // meters, _FEWEST_SCANS), _USUAL_SCANS)
        groups = min(
            -(-len(self) // (_FEWEST_CHUNKS * WIDTH)), min(_MOST_READINGS // meters, _MOST_SCANS) // WIDTH
        )
        size = max(size, WIDTH * groups * (len(self) > WIDTH))
        return (self.part(start, start + size) for start in range(0, len(self), size))

    def deviations(self, scan: int) -> Floats | None:
        return None if self.std_dev is None else self.std_dev[scan]

    def suspects(self, scan: int) -> Flags | None:
        return None if self.suspect is None else self.suspect[scan]

    def checksums(self) -> Indices:
        """One for each scan."""
        sums = np.zeros(len(self), np.int64)
        for table in (self.value, self.std_dev):
            if table is not None:
                add_checksums(read_only(table).view(np.int64), sums)
        return sums


def _table(name: str, numbers: ArrayLike, meters: int) -> NDArray[Any]:
    try:
        table = np.asarray(numbers)
        table = table if table.dtype.kind in "fiu" else table.astype(float, casting=_casting(table))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table of numbers: {error}") from None
    if table.shape == (0,):
        return table.reshape(0, meters)
    if table.shape[1:] != (meters,):
        raise InputError(f"{name} has shape {table.shape}, but needs one scan a row and {meters} columns")
    return table


def _casting(table: NDArray[Any]) -> Any:
    """Texts and objects may hold numbers. Complex numbers and times must not be cast to them."""
    return "unsafe" if table.dtype.kind in "OSU" else "safe"


def empty_columns(scans: int, buses: int) -> Columns:
    """The columns that a batch keeps, filled as for scans without an estimate, except for the voltages."""
    return {
        "time": np.full(scans, "NaT", "datetime64[us]"),
        "vm_pu": np.empty((scans, buses)),
        "va_deg": np.empty((scans, buses)),
        "observable": np.ones((scans, buses), bool),
        "converged": np.zeros(scans, bool),
        "complete": np.zeros(scans, bool),
        "iterations": np.zeros(scans, int),
        "objective": np.full(scans, np.nan),
        "dof": np.zeros(scans, int),
        "chi2_passed": np.zeros(scans, bool),
        "messages": np.fromiter(repeat(()), object, scans),
        "findings": np.fromiter(repeat(()), object, scans),
        "checksum": np.zeros(scans, np.int64),
    }


@np.errstate(all="ignore")  # an absurd reading may overflow, which only fails its own scan
def estimates(estimator: PreparedEstimator, chunk: Scans) -> Columns:
    kept = empty_columns(len(chunk), len(estimator.network.buses))
    kept["time"][:], kept["checksum"][:] = chunk.time, chunk.checksums()
    start = keep_sound_scans(estimator, chunk.value, chunk.std_dev, kept)
    in_right_units = 0.0  # the largest misfit so far that was not due to a wrong unit
    for scan, result in _results(estimator, chunk, where(~kept["converged"]), start):
        if isinstance(result, str):
            kept["messages"][scan], kept["vm_pu"][scan], kept["va_deg"][scan] = (result,), np.nan, np.nan
            continue
        assessment, merged = outline_of(result)
        # The search for a wrong unit costs many estimates, so it is not repeated for a similar misfit.
        misfit = result.objective / chi2_limit(result.dof) if result.converged else np.inf
        if 1 < misfit < _SIMILAR_MISFIT * in_right_units:
            assessment.assume_right_units()
        elif 1 < misfit < np.inf and not assessment.misreadings:
            in_right_units = misfit
        kept["vm_pu"][scan], kept["va_deg"][scan] = result.vm_pu, result.va_deg
        kept["converged"][scan], kept["complete"][scan] = result.converged, result.complete
        kept["iterations"][scan] = result.iterations
        kept["objective"][scan], kept["dof"][scan] = result.objective, result.dof
        kept["observable"][scan] = assessment.setup.estimated[merged.node if merged else slice(None)]
        kept["chi2_passed"][scan] = passed = result.chi2_passed
        # Leaving out bad data, or having one voltmeter, can let a scan in a wrong unit pass.
        doubtful = assessment.has_bad_data or not USUAL_VOLTAGE[0] < result.vm_pu[0] < USUAL_VOLTAGE[1]
        if not (passed and kept["complete"][scan]) or (doubtful and assessment.misreadings):
            kept["messages"][scan] = _messages(result)
        if not passed or assessment.has_bad_data:  # findings cost more than the estimate does
            kept["findings"][scan] = result.findings
    return kept


@np.errstate(all="ignore")
def normalized_residuals(estimator: PreparedEstimator, chunk: Scans) -> Columns:
    residuals = np.full(chunk.value.shape, np.nan)
    for scan, result in _results(estimator, chunk, np.arange(len(chunk))):
        if isinstance(result, Result):
            residuals[scan] = result.normalized_residuals[: len(estimator.meters)]  # not pseudo-measurements
    return {"normalized": residuals, "checksum": chunk.checksums()}


def _results(
    estimator: PreparedEstimator, chunk: Scans, scans: Indices, start: Result | None = None
) -> Iterator[tuple[int, Result | str]]:
    """Each of these scans with its result, or with why it was refused."""
    for scan in scans.tolist():
        try:
            result = estimator.estimate(
                chunk.value[scan], start=start, std_dev=chunk.deviations(scan), suspect=chunk.suspects(scan)
            )
        except FastSEError as error:
            yield scan, f"No estimate: {error}."
        else:
            start = result if result.converged else start
            yield scan, result


def _messages(result: Result) -> tuple[str, ...]:
    outline, merged = outline_of(result)
    if merged and not (result.findings or outline.messages):  # chance alone fails some scans
        return ()
    unobservable = () if outline.setup.estimated.any() else ("No estimate: no bus is observable.",)
    return (*unobservable, *result.messages)
