"""A series as scans with the same rows."""

import numpy as np

from fastse.columns import Indices
from fastse.measurements import Measurements


def aligned_scans(series: Measurements) -> tuple[list[Measurements], Indices]:
    """Each scan with a row for every meter of the series, and the meter that each given row belongs to.

    A meter is known by what it measures, and among twins by its order within the scan.
    """
    times, scan = np.unique(series.time, return_inverse=True)
    if times.size <= 1:
        return [series], np.arange(len(series))
    quantity = np.zeros(len(series), int)
    for column in (series.kind, series.element_type, series.element, series.side, series.unit):
        values, code = np.unique(column, return_inverse=True)
        quantity = np.unique(quantity * values.size + code, return_inverse=True)[1]
    key = quantity * times.size + scan
    order = np.argsort(key, kind="stable")
    twin = np.empty_like(order)
    twin[order] = np.arange(order.size) - np.searchsorted(key[order], key[order])
    _, first, meter = np.unique(quantity * (twin.max() + 1) + twin, return_index=True, return_inverse=True)
    meter, first = np.argsort(np.argsort(first))[meter], np.sort(first)

    plan = series.select(first)
    ids = plan.id if np.unique(plan.id).size == first.size else first + 1
    value, std_dev = np.full((times.size, first.size), np.nan), np.tile(plan.std_dev, (times.size, 1))
    value[scan, meter], std_dev[scan, meter] = series.value, series.std_dev
    return [
        plan.replace(id=ids, value=v, std_dev=s, time=t)
        for v, s, t in zip(value, std_dev, times, strict=True)
    ], meter
