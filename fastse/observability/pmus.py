"""The fewest PMUs that make every bus observable.

A PMU measures its own bus's voltage and, through its currents, those of its neighbours. An *unobservable set*
is a minimal set of states that can change without changing any existing measurement. A placement works
exactly if it measures a state of every such set. There are too many sets to list, so the cover is solved for
the known ones, and its solution reveals further ones.
"""

from collections.abc import Iterator
from time import monotonic

import numpy as np
from scipy import sparse

from fastse.base.arrays import components, first_of_each, flags
from fastse.base.columns import Flags, Indices
from fastse.base.progress import progress_bar
from fastse.engine.names import phasors_at
from fastse.engine.places import Places
from fastse.engine.topology import Topology
from fastse.model.measurements import Measurements
from fastse.observability.matrices import nonempty, null_vectors, restricted
from fastse.observability.placement import Placement, completed, smallest_cover
from fastse.observability.structure import Sketch, Structure, labels

_SAMPLES = 6  # unobservable sets drawn from each unobservable region at a time


def pmu_channels(topology: Topology, places: Places, buses: Flags) -> Measurements:
    """The voltage at each of these buses, and the current into each of its branches and switches."""
    ends = [places.branch_end[topology.branch_on].ravel(), places.switch_end[topology.operable].ravel()]
    place = np.concatenate([places.voltage, *ends])
    place = place[buses[places.home[place]]]
    return phasors_at(topology.network, places, place[np.argsort(places.home[place], kind="stable")])


def place_pmus(structure: Structure, survive_loss: bool, time_limit: float, progress: bool) -> Placement:
    plan, deadline = structure.plan, monotonic() + time_limit
    sets = _UnobservableSets(structure, survive_loss, deadline)
    chosen = np.zeros(plan.topology.size, bool)
    best, bound = ~chosen, 0
    with progress_bar(progress, int(time_limit), "Placing PMUs", "s") as bar:
        while True:
            while sets.find_more(chosen):
                chosen = completed(sets.cover, sets.need, chosen)
            best = min(best, chosen, key=np.sum)
            if best.sum() <= bound or monotonic() > deadline:
                break
            bar.update(int(time_limit - (deadline - monotonic())) - bar.n)
            chosen, least = smallest_cover(sets.cover, sets.need, np.ones(chosen.size), deadline)
            bound = max(bound, int(np.ceil(least - 1e-6)))
    buses = tuple(plan.network.buses.id[best].tolist())
    return Placement(buses, pmu_channels(plan.topology, plan.places, best), len(buses), bound)


class _UnobservableSets:
    """The sets found so far.

    `cover` (sets, buses) marks the buses at which a PMU would measure a state of each set, and `need` is how
    many PMUs must do so.
    """

    def __init__(self, structure: Structure, survive_loss: bool, deadline: float) -> None:
        self._structure, self._survive_loss, self._deadline = structure, survive_loss, deadline
        plan, topology = structure.plan, structure.plan.topology
        size, self._random = topology.size, np.random.default_rng(0)
        self._variable = np.argsort(structure.rank).repeat(2)  # of each column
        flows = topology.neighbours[len(topology.lines) + topology.closed.size :]
        seen = np.concatenate(
            [np.arange(size).repeat(2).reshape(-1, 2), topology.lines, topology.lines[:, ::-1], flows]
        )
        observes = sparse.csr_array((np.ones(len(seen), bool), tuple(seen.T)), (size, structure.rank.size))
        self._observes = observes[:, self._variable] * 1  # (buses, columns)
        self._is_meter = flags(plan.rows.count, plan.rows.of_meter) & structure.counted
        self.cover, self.need = sparse.csr_array((0, size), dtype=int), np.zeros(0, int)

        self._grid = components(
            size, np.concatenate([topology.lines, plan.network.switch_ends[~topology.open]])
        )
        self._home = plan.places.home[plan.places.of_variable[self._variable]]
        unobservable_buses = structure.setup.analysis.unobservable[:size]
        self._unobservable = structure.floating & self._in_grid_of(unobservable_buses)

    def _in_grid_of(self, buses: Flags) -> Flags:
        """The columns that are connected to any of these buses."""
        return np.isin(self._grid, self._grid[buses])[self._home]

    def find_more(self, chosen: Flags) -> bool:
        """Add unobservable sets that these PMUs leave uncovered. Returns whether any is still uncovered."""
        for sets, wanted in self._missed(chosen):
            cover = sparse.csr_array((sets @ self._observes.T).astype(bool), dtype=int)
            need = np.minimum(wanted, cover.sum(axis=1))  # an isolated bus can hold only one PMU
            missed = cover @ (chosen * 1) < need
            self.cover = sparse.vstack([self.cover, cover[missed]], "csr")
            self.need = np.append(self.need, need[missed])
        return bool((self.cover @ (chosen * 1) < self.need).any())

    def _missed(self, chosen: Flags) -> Iterator[tuple[sparse.csr_array, int]]:
        """Unobservable sets under these PMUs, with the number of PMUs that each needs.

        Regions that share no row are independent, so one device of each is taken out at the same time.
        """
        matrix, counted = self._structure.matrix, self._structure.counted
        views = (chosen * 1) @ self._observes  # how many PMUs measure each column
        sets = self._sample_sets(counted, self._unobservable & (views == 0))
        yield sets, 1 + self._survive_loss
        if sets.nnz or not self._survive_loss:
            return
        once = np.flatnonzero(self._unobservable & (views == 1))
        only_pmu = ((chosen * np.arange(chosen.size)) @ self._observes)[once]
        part = restricted(matrix, counted, self._unobservable & (views < 2))
        readings = sparse.eye_array(views.size, dtype=int, format="csr")[once]
        sketch = Sketch(sparse.vstack([readings, part], "csr"))
        needed = np.isin(only_pmu, sketch.needed(only_pmu, np.arange(once.size)))
        once, only_pmu = once[needed], only_pmu[needed]
        for turn in _rounds(_regions(part)[once], only_pmu):
            unmeasured = (views == 0) | flags(views.size, once[turn])
            yield self._sample_sets(counted, self._unobservable & unmeasured), 2

        # A grid without PMUs keeps its reference angle. In the others, the PMUs fix the angles.
        unmeasured = self._structure.unknown | (self._structure.floating & self._in_grid_of(chosen))
        unmeasured &= views == 0
        part = restricted(matrix, counted, unmeasured)
        critical = np.flatnonzero(self._is_meter & (null_vectors(part, 0).left_null == 0))
        for turn in _rounds(_regions(part)[part.indices[part.indptr[critical]]], critical):
            # Out of time, assume that all of them are lost at once. That is safe but may cost more PMUs.
            late = monotonic() > self._deadline
            yield self._sample_sets(counted & ~flags(counted.size, critical[turn | late]), unmeasured), 1
            if late:
                break

    def _sample_sets(self, rows: Flags, unmeasured: Flags) -> sparse.csr_array:
        """Some of the unobservable sets among the unmeasured states, (sets, columns)."""
        columns = np.flatnonzero(unmeasured)
        _, part = nonempty(restricted(self._structure.matrix, rows, unmeasured)[:, columns])
        whole, is_bus = null_vectors(part, 0), self._variable[columns] < self.cover.shape[1]
        region = _regions(restricted(part, np.ones(part.shape[0], bool), whole.null != 0))
        free, directions = np.flatnonzero(whole.pivot < 0), [whole.null]
        for _ in range(_SAMPLES if whole.null[is_bus].any() else 0):
            sample = flags(columns.size, first_of_each(region, self._random.permutation(free)))
            directions.append(null_vectors(part, 0, sample).null)
        direction, column = np.nonzero(directions)
        label = labels(direction, region[column])
        sets = sparse.csr_array(
            (np.ones_like(label), (label, columns[column])), (label.max(initial=-1) + 1, unmeasured.size)
        )
        # A flow that circulates in closed switches leaves every bus observable, so its set is dropped. So are
        # repeated sets, which a random sum identifies.
        wanted = np.flatnonzero(np.bincount(label, is_bus[column]))
        return sets[first_of_each(sets @ self._random.integers(2**40, size=unmeasured.size), wanted)]


def _regions(matrix: sparse.csr_array) -> Indices:
    """A label for each column. Columns that share a row, directly or through others, have the same label."""
    first = matrix.indices[matrix.indptr[:-1].repeat(np.diff(matrix.indptr))]
    return components(matrix.shape[1], np.column_stack([first, matrix.indices]))


def _rounds(region: Indices, device: Indices) -> Iterator[Flags]:
    """Masks that each select one device from every region, until every device has been selected."""
    pairs, pair = np.unique(np.column_stack([region, device]), axis=0, return_inverse=True)
    turn = (np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0]))[pair.ravel()]
    return (turn == number for number in range(turn.max(initial=-1) + 1))
