"""A *group* of scans, each in its own lane, taken through Gauss-Newton steps on a factor that stays the same.

The equations, the assembly and the factorization are those of a single scan, compiled for lanes.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.circuit import Circuit, load_circuit
from fastse_kernels.equations import VOLTAGE, Point, Sites
from fastse_kernels.gauss_newton import step_multipliers
from fastse_kernels.jit import Flags, Floats, Indices, as_int64, index, inlined, kernel
from fastse_kernels.lanes import WIDTH, select
from fastse_kernels.ldl import substitute, transforms, update_column
from fastse_kernels.pivots import invert_symmetric
from fastse_kernels.problem import clear_held, objective
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Slots, Split, split_row
from fastse_kernels.views import flat, unsigned

USUAL, OWN_WEIGHTS, UNUSUAL = range(3)  # how a scan compares with the setup that its group shares

_MOST_RATIO = 10.0  # by which a scan's own deviation may differ from the setup's
# Such a factor only steers the steps, so it may lose more digits than one that gives covariances.
_MOST_CANCELLATION = 1e7
_MOST_PASSES = 8


class Readings(NamedTuple):
    """How the setup takes its meters. Each is (meters)."""

    row: Indices
    scale: Floats
    floor: Floats  # as in `scans.load_readings`
    std_dev: Floats
    is_optional: Flags  # whether the lack of it, or another deviation, changes nothing but its own weight


class Model(NamedTuple):
    """The parts of a Jacobian-free `Problem` that all lanes share."""

    circuit: Circuit
    sites: Sites
    slots: Slots
    held_derivatives: Indices
    is_constraint: Flags
    pattern: Pattern


class Group(NamedTuple):
    """As in `Problem` and `Work`, but in lanes."""

    measured: Floats
    state: Floats
    point: Point
    residual: Floats
    multiplier: Floats
    vector: Floats
    size: Floats  # (1) the largest element of the last step; NaN if it was not finite
    objective: Floats  # (1)


@kernel
def classify(readings: Readings, values: Floats, std_dev: Floats) -> int:
    """Of one scan, which is `UNUSUAL` if it needs a setup of its own."""
    differing = unusual = 0
    for meter in range(values.size):
        value, own, usual, floor = (
            values[meter],
            std_dev[meter],
            readings.std_dev[meter],
            readings.floor[meter],
        )
        is_read, is_planned = value == value, floor == floor  # unlike `isnan`, it vectorizes
        differs = is_planned & ((is_read ^ True) | (own != usual))
        fits = (
            (floor < value) & (value < np.inf) & (own <= _MOST_RATIO * usual) & (usual <= _MOST_RATIO * own)
        )
        differing += differs
        unusual += (is_read > fits) | (differs > readings.is_optional[meter])
    return UNUSUAL if unusual else OWN_WEIGHTS if differing else USUAL


@kernel
def load_values(readings: Readings, values: Floats, scans: Indices, measured: Floats) -> None:
    """Write these rows of `values` to the lanes of `measured` (rows, lanes), in per unit."""
    for meter, row in enumerate(unsigned(readings.row)):
        for lane in range(WIDTH):
            value = values[index(scans[lane]), index(meter)] * readings.scale[index(meter)]
            measured[row, lane] = 0.0 if np.isnan(value) else value


@kernel
def load_variances(
    readings: Readings, values: Floats, std_dev: Floats, scans: Indices, used: Flags, variance: Floats
) -> None:
    """Likewise for the meters' rows that are `used`. A missing reading has an infinite variance."""
    for meter, row in enumerate(unsigned(readings.row)):
        for lane in range(WIDTH if used[row] else 0):
            scan = index(scans[lane])
            deviation = std_dev[min(scan, len(std_dev) - 1), index(meter)] * readings.scale[index(meter)]
            variance[row, lane] = np.inf if np.isnan(values[scan, index(meter)]) else deviation * deviation


@kernel
def split_faintly(split: Split, variance: Floats, usual: Floats, faint: float, fold_limit: Floats) -> None:
    """As `split_rows`, but a row that only this scan lacks stays, with `faint` times its `usual` variance."""
    for row in range(variance.size):
        split_row(
            split, row, select(variance[row] < np.inf, variance[row], faint * usual[row]), fold_limit[row]
        )


@kernel
def factorize_group(pattern: Pattern, blocks: Floats, block_of_row: Indices) -> bool:
    """As `ldl.factorize`, but False if a pivot in any lane would have to be decoupled."""
    decoupled = transforms(pattern, blocks)[1]
    for j in range(block_of_row.size):
        update_column(pattern, (blocks,), block_of_row, j)
        decoupled[j] = 0.0
        if not invert_symmetric(blocks, as_int64(pattern.column_start[j]), _MOST_CANCELLATION):
            return False
    return True


@kernel
def begin(model: Model, group: Group, start: Floats) -> None:
    """Start every lane from one state."""
    state = flat(group.state)
    for i, value in enumerate(flat(start)):
        state[i] = value
    for site in model.slots.kept:
        group.multiplier[2 * site] = group.multiplier[2 * site + 1] = 0.0


@kernel
def find_residuals(model: Model, group: Group, split: Split, stored: bool) -> None:
    """Load the right side. The residuals are `stored` only where they are needed, which saves time."""
    residual = group.residual[: group.residual.size * stored]
    load_circuit(
        model.circuit,
        model.slots,
        split,
        group.measured,
        group.state,
        group.multiplier,
        group.point,
        residual,
        group.vector,
    )


@kernel
def step(model: Model, group: Group, split: Split, factor: Floats, with_residuals: bool) -> None:
    """Take one full step in every lane. The lanes may share `split` and `factor`, or each have its own."""
    slots, vector, residual, multiplier = model.slots, group.vector, group.residual, group.multiplier
    find_residuals(model, group, split, with_residuals)
    clear_held(model.sites, slots, model.held_derivatives, vector)
    substitute(model.pattern, factor, vector)
    step_multipliers(slots, split.keep, model.is_constraint, residual, vector, multiplier)
    state, size, total = flat(group.state), 0.0, 0.0
    for variable, place in enumerate(unsigned(slots.variable)):
        for part in range(2):
            move = vector[index(place + part)]
            state[index(2 * variable + part)] += move
            size, total = select(abs(move) > size, abs(move), size), total + move
    group.size[0] = size + 0.0 * total


@kernel
def find_objectives(model: Model, group: Group, variance: Floats) -> None:
    group.objective[0] = objective(variance, model.is_constraint, group.residual, group.multiplier)


@kernel
def mark_used(variance: Floats, used: Flags) -> None:
    """From `variance` (rows, lanes), the rows in use: (lanes + 1, rows), by each lane and then by all."""
    for row in range(len(variance)):
        by_all = True
        for lane in range(WIDTH):
            used[lane, row] = is_used = flat(variance)[WIDTH * row + lane] < np.inf
            by_all &= is_used
        used[WIDTH, row] = by_all


@inlined
def _find(parent: Indices, item: int) -> int:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@kernel
def is_observable(sites: Sites, used: Flags, held: Flags, buses: int, parent: Indices) -> bool:
    """A quick proof that the `used` rows determine every state that is not `held`.

    Buses whose differences are known are joined in sets, and one set is of the known states. A row that spans
    two sets joins them. False means only that this finds no proof. `parent` (variables + 1) is scratch.
    """
    known, start, variable = len(held), unsigned(sites.start), unsigned(sites.variable)
    for part in range(2):
        unknown = 0
        for item in range(known + 1):
            parent[item] = item if item < known and not held[item, part] else known
            unknown += parent[item] != known
        for turn in range(_MOST_PASSES):  # the short rows first, which do nearly all
            for item in range(known - 1 if unknown else -1, -1, -1):
                parent[item] = parent[parent[item]]
            for site in range(sites.quantity.size):
                first, end = start[site], start[site + 1]
                if not unknown:
                    break
                if (turn < 2 and (end > first + 2) != turn) or not used[2 * site + part]:
                    continue
                one = known if end == first + 1 and sites.quantity[site] == VOLTAGE else -1
                other, flow, has_more = -1, -1, False
                for entry in range(first, end):
                    root = _find(parent, as_int64(variable[entry]))
                    if variable[entry] >= buses:
                        has_more |= root != known and flow >= 0
                        flow = flow if root == known else root
                    elif one < 0:
                        one = root
                    elif root != one:
                        has_more, other = has_more | (0 <= other != root), root
                if not has_more and (other < 0) != (flow < 0):
                    one, other = (one, other) if flow < 0 else (known, flow)
                    parent[min(one, other)] = max(one, other)
                    unknown -= 1
        if unknown:
            return False
    return True
