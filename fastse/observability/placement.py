"""Where to add meters. Each placement is a set cover problem, which SciPy's integer solver solves."""

from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
from scipy import sparse

from fastse.base.arrays import flags, offsets
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import Id
from fastse.base.progress import progress_bar
from fastse.base.table import concatenated
from fastse.engine.generic import moves_with
from fastse.model.measurements import Measurements
from fastse.observability.matrices import compressed, modulo, nonempty, null_vectors, restricted
from fastse.observability.restoration import as_meters, missing_rows
from fastse.observability.structure import Structure, labels


@dataclass(frozen=True, eq=False)
class Placement:
    """`count` devices at `buses`, whose channels are `meters`. No fewer than `lower_bound` can do."""

    buses: tuple[Id, ...]
    meters: Measurements
    count: int
    lower_bound: int

    @property
    def optimal(self) -> bool:
        """Whether the placement is proved to be smallest. If not, it still achieves its aim."""
        return self.count == self.lower_bound

    def to_dict(self) -> dict[str, Any]:
        return {
            "buses": list(self.buses),
            "count": self.count,
            "lower_bound": self.lower_bound,
            "optimal": self.optimal,
        }


def smallest_cover(
    cover: sparse.csr_array, need: Indices, cost: Floats, deadline: float
) -> tuple[Flags, float]:
    """The cheapest columns that meet each row `need` times, and a lower bound on their cost."""
    from scipy.optimize import LinearConstraint, milp

    cover = sparse.csr_array(
        (cover.data * 1.0, *(np.int32(a) for a in (cover.indices, cover.indptr))), cover.shape
    )
    found = milp(
        cost,
        constraints=LinearConstraint(cover, lb=need),
        integrality=1,
        bounds=(0, 1),
        options={"time_limit": max(deadline - monotonic(), 0.01), "mip_rel_gap": 0.0},
    )
    if found.x is None:
        return completed(cover, need, np.zeros(cost.size, bool)), 0.0
    return found.x > 0.5, max(float(found.mip_dual_bound), 0.0)


def completed(cover: sparse.csr_array, need: Indices, chosen: Flags) -> Flags:
    """Complete a cover greedily: each uncovered row takes the column that most uncovered rows share."""
    chosen = chosen.copy()
    while (lacking := cover @ (chosen * 1) < need).any():
        rows = cover[lacking]
        chosen[(rows * (rows.sum(axis=0) * ~chosen)).tocsr().argmax(axis=1)] = True
    return chosen


def reinforcement(structure: Structure, time_limit: float, progress: bool) -> Placement:
    """The meters that restore observability, and the fewest more that leave no measurement critical.

    Removing a critical row adds one direction to the null space. Any meter that responds to that direction
    makes the row redundant.
    """
    plan, deadline = structure.plan, monotonic() + time_limit
    places = plan.places
    # An angle meter is a candidate only if no reference angle is fixed.
    voltages = structure.parts & [not structure.setup.references.size, True]
    usable = places.alive[:, None] & structure.parts
    usable[places.voltage] &= voltages
    usable[places.switch_drop] = usable[places.local_current] = False
    missing = np.dot([2, 1], missing_rows(structure.setup)).astype(int)
    usable = usable.ravel() | flags(usable.size, missing)
    rows = plan.rows
    metered = (2 * places.as_power(plan.meters.place) + rows.of_meter % 2)[structure.counted[rows.of_meter]]
    usable[metered] = True  # any meter can be checked by a duplicate
    candidates = structure.jacobian(places.sites(np.arange(places.home.size)), usable)
    candidates = restricted(candidates, usable, structure.unknown)

    matrix = sparse.vstack([structure.anchored, candidates[missing]], "csr")
    is_meter = np.append(flags(rows.count, rows.of_meter) & structure.counted, np.ones(missing.size, bool))
    critical = is_meter & (null_vectors(matrix, 0).left_null == 0)
    cover = _checks(matrix, critical, candidates, structure.unknown, progress)
    useful = np.flatnonzero(cover.sum(axis=0))
    is_duplicate = np.isin(useful, np.append(metered, missing))
    chosen, bound = np.zeros(0, bool), 0.0
    if useful.size:  # a duplicate shares the faults of its meter, so it costs a little more
        cost = 1 + is_duplicate / (critical.sum() + 1)
        chosen, bound = smallest_cover(cover[:, useful], np.ones(critical.sum(), int), cost, deadline)
    added = np.append(missing, useful[chosen])
    first, again = np.unique(added), np.intersect1d(missing, useful[chosen])
    meters, duplicates = (as_meters(plan, row // 2, row % 2) for row in (first, again))
    if again.size:
        meters = concatenated(meters, duplicates.replace(id=duplicates.id.astype(str) + "_twin"))
    return Placement(
        buses=tuple(plan.network.buses.id[np.unique(places.home[added // 2])].tolist()),
        meters=meters,
        count=added.size,
        lower_bound=min(added.size, missing.size + 1) if missing.size else int(bound + 1e-6),
    )


def _checks(
    matrix: sparse.csr_array, critical: Flags, candidates: sparse.csr_array, unknown: Flags, progress: bool
) -> sparse.csr_array:
    """Which candidates would check each critical row."""
    # States that stay tied together even without the critical rows are merged, to shrink the matrix.
    rest = restricted(matrix, ~critical, unknown)
    null = np.column_stack([null_vectors(rest, seed).null * unknown for seed in range(2)])
    moving = np.flatnonzero(null.any(1))
    label = labels(null[moving])
    merge = sparse.csr_array((np.ones_like(label), (moving, label)), (unknown.size, label.max(initial=0) + 1))
    (row, small), (candidate, seeing) = (nonempty(modulo(part @ merge)) for part in (matrix, candidates))

    checks, everything = [], np.ones(small.shape[1], bool)
    candidate_rows = compressed(seeing)
    with progress_bar(progress, int(critical.sum()), "Critical measurements", "rows") as bar:
        for lost in np.flatnonzero(critical):
            direction = null_vectors(restricted(small, row != lost, everything), 0).null
            checks.append(candidate[moves_with(candidate_rows, direction)])
            bar.update()
    start = offsets(np.array([found.size for found in checks], int))
    columns = np.concatenate([np.zeros(0, int), *checks])
    return sparse.csr_array((np.ones_like(columns), columns, start), (len(checks), candidates.shape[0]))
