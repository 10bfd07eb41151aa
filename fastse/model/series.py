"""A series of scans as one meter plan and a table of readings."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Coded, Flags, Floats, Indices, frozen
from fastse.model.measurements import Measurements, rows_with


class Series:
    """Matches rows across scans by what they measure. *Twins*, meters of the same quantity, are told apart by
    their ids or else by their order within the scan.

    `value` and `std_dev` are (scans, meters), with a NaN value wherever a scan has no reading. `plan` has a
    row for each meter, with its first reading and its median deviation. `meter` gives each input row's meter.

    `suspect` and `bad` flag the readings of those qualities, in the shape of `value`, which is NaN for a bad
    one. A quality belongs to one scan, so the plan of several calls a meter good unless it is never read.
    """

    def __init__(self, measurements: Measurements) -> None:
        self.time, scan = np.unique(measurements.time, return_inverse=True)
        self.meter: Indices = np.arange(len(measurements))
        self.value: Floats = measurements.value[None]
        self.std_dev: Floats = measurements.std_dev[None]
        self.suspect: Flags = frozen(rows_with(measurements, "quality", "suspect"))[None]
        self.bad: Flags = frozen(rows_with(measurements, "quality", "bad"))[None]
        self.plan = measurements
        if self.time.size <= 1:
            return

        self.meter, first = _meters(_identity(measurements), scan)
        value, std_dev = np.full((2, self.time.size, first.size), np.nan)
        read = np.isfinite(measurements.value + measurements.std_dev)
        value[scan[read], self.meter[read]] = measurements.value[read]
        std_dev[scan[read], self.meter[read]] = measurements.std_dev[read]
        suspect, bad = np.zeros((2, *value.shape), bool)
        for flags, rows in ((suspect, self.suspect[0] & read), (bad, self.bad[0])):
            flags[scan[rows], self.meter[rows]] = True
        self.suspect, self.bad = frozen(suspect), frozen(bad)
        plan, meters, absent = measurements.select(first), np.arange(first.size), np.isnan(value)
        middle = np.sort(std_dev, axis=0)[(~absent).sum(0) // 2, meters]
        usual = np.where(absent.all(0), plan.std_dev, middle)
        self.value, self.std_dev = frozen(value), frozen(np.where(absent, usual, std_dev))
        self.plan = plan.replace(
            id=plan.id if np.unique(plan.id).size == first.size else first + 1,
            value=value[absent.argmin(0), meters],
            std_dev=usual,
            time="NaT",
            quality=_quality(np.zeros(first.size, bool), absent.all(0) & bad.any(0)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases had no quality.
        vars(self).update(dict.fromkeys(("suspect", "bad"), np.zeros(state["value"].shape, bool)) | state)

    def __len__(self) -> int:
        return len(self.value)

    def in_terms_of(self, plan: Measurements) -> tuple[Floats, Floats, Flags] | None:
        """`value`, `std_dev` and `suspect` by the meters of another plan, or None if that lacks one."""
        both = [np.concatenate(pair) for pair in zip(_identity(plan), _identity(self.plan), strict=True)]
        column = _meters(both, np.repeat([0, 1], [len(plan), len(self.plan)]))[0][len(plan) :]
        read = np.isfinite(self.value + self.std_dev)
        own = np.flatnonzero(read.any(0))
        if (column[own] >= len(plan)).any() or not np.isfinite(plan.std_dev[column[own]]).all():
            return None
        value, std_dev = np.full((len(self), len(plan)), np.nan), np.tile(plan.std_dev, (len(self), 1))
        value[:, column[own]] = np.where(read, self.value, np.nan)[:, own]
        std_dev[:, column[own]] = np.where(read[:, own], self.std_dev[:, own], plan.std_dev[column[own]])
        suspect = np.zeros(value.shape, bool)
        suspect[:, column[own]] = self.suspect[:, own]
        return value, std_dev, suspect

    def scans(self) -> list[Measurements]:
        """Each scan, with a row for every meter."""
        if len(self) == 1:
            return [self.plan]
        return [
            self.plan.replace(
                value=self.value[k],
                std_dev=self.std_dev[k],
                time=time,
                quality=_quality(self.suspect[k], self.bad[k]),
            )
            for k, time in enumerate(self.time)
        ]


def is_series(measurements: Measurements) -> bool:
    time = measurements.time
    return bool(time.size and not np.isnat(time[0]) and (time != time[0]).any())


def _quality(suspect: Flags, bad: Flags) -> NDArray[np.str_] | str:
    return np.select([bad, suspect], ["bad", "suspect"], "good") if (suspect | bad).any() else "good"


def _identity(rows: Measurements) -> list[NDArray[Any]]:
    return [rows.id, rows.kind, rows.element_type, rows.element, rows.side, rows.unit]


def _meters(identity: list[NDArray[Any]], scan: Indices) -> tuple[Indices, Indices]:
    """Each row's meter, numbered by first appearance, and each meter's first row."""
    ids, *columns = identity
    size = int((scan == scan[0]).sum())
    if scan.size % size == 0 and (scan.reshape(-1, size) == scan[::size, None]).all():
        in_step = np.unique(scan[::size]).size * size == scan.size
        if in_step and all((column.reshape(-1, size) == column[:size]).all() for column in columns):
            return np.arange(scan.size) % size, np.arange(size)  # the usual file needs no sorting

    quantity = np.zeros(scan.size, int)
    for column in columns:
        coded = Coded.of(column)
        quantity = Coded.of(quantity * coded.labels.size + coded.codes).codes.astype(int)
    key = quantity * (scan.max() + 1) + scan
    order = np.argsort(key, kind="stable")
    twin = np.empty_like(order)
    twin[order] = np.arange(order.size) - np.searchsorted(key[order], key[order])
    _, first, meter = np.unique(quantity * (twin.max() + 1) + twin, return_index=True, return_inverse=True)
    if twin.any() and (named := Coded.of(ids)).labels.size == first.size:
        _, first_named, of_name = np.unique(named.codes, return_index=True, return_inverse=True)
        if (quantity == quantity[first_named][of_name]).all():  # the ids name meters, and not rows
            first, meter = first_named, of_name
    return np.argsort(np.argsort(first))[meter], np.sort(first)
