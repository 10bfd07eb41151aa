"""The fewest PMUs that make every bus observable.

A PMU gives its own bus's voltage, and through its currents its neighbours'. A *blind spot* is a least set of
states that can move unseen by the existing rows. A placement works exactly if it sees into every blind spot.
There are too many to list, so the cover is solved for those known, and its answer shows the next ones.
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

_SAMPLES = 6  # blind spots taken from each blind region at a time


def pmu_channels(topology: Topology, places: Places, buses: Flags) -> Measurements:
    """The voltage at each of these buses, and the current into each of its branches and switches."""
    ends = [places.branch_end[topology.branch_on].ravel(), places.switch_end[topology.operable].ravel()]
    place = np.concatenate([places.voltage, *ends])
    place = place[buses[places.home[place]]]
    return phasors_at(topology.network, places, place[np.argsort(places.home[place], kind="stable")])


def place_pmus(structure: Structure, survive_loss: bool, time_limit: float, progress: bool) -> Placement:
    plan, deadline = structure.plan, monotonic() + time_limit
    spots = _BlindSpots(structure, survive_loss, deadline)
    chosen = np.zeros(plan.topology.size, bool)
    best, bound = ~chosen, 0
    with progress_bar(progress, int(time_limit), "Placing PMUs", "s") as bar:
        while True:
            while spots.find_more(chosen):
                chosen = completed(spots.cover, spots.need, chosen)
            best = min(best, chosen, key=np.sum)
            if best.sum() <= bound or monotonic() > deadline:
                break
            bar.update(int(time_limit - (deadline - monotonic())) - bar.n)
            chosen, least = smallest_cover(spots.cover, spots.need, np.ones(chosen.size), deadline)
            bound = max(bound, int(np.ceil(least - 1e-6)))
    buses = tuple(plan.network.buses.id[best].tolist())
    return Placement(buses, pmu_channels(plan.topology, plan.places, best), len(buses), bound)


class _BlindSpots:
    """`cover` (spots, buses) marks where a PMU would see into each, and `need` is how many must."""

    def __init__(self, structure: Structure, survive_loss: bool, deadline: float) -> None:
        self._structure, self._survive_loss, self._deadline = structure, survive_loss, deadline
        plan, topology = structure.plan, structure.plan.topology
        size, self._random = topology.size, np.random.default_rng(0)
        self._variable = np.argsort(structure.rank).repeat(2)  # of each column
        flows = topology.neighbours[len(topology.lines) + topology.closed.size :]
        seen = np.concatenate(
            [np.arange(size).repeat(2).reshape(-1, 2), topology.lines, topology.lines[:, ::-1], flows]
        )
        sees = sparse.csr_array((np.ones(len(seen), bool), tuple(seen.T)), (size, structure.rank.size))
        self._sees = sees[:, self._variable] * 1  # (buses, columns)
        self._is_meter = flags(plan.rows.count, plan.rows.of_meter) & structure.counted
        self.cover, self.need = sparse.csr_array((0, size), dtype=int), np.zeros(0, int)

        self._grid = components(
            size, np.concatenate([topology.lines, plan.network.switch_ends[~topology.open]])
        )
        self._home = plan.places.home[plan.places.of_variable[self._variable]]
        self._blind = structure.floating & self._in_grid_of(structure.setup.analysis.unobservable[:size])

    def _in_grid_of(self, buses: Flags) -> Flags:
        """The columns that are connected to any of these buses."""
        return np.isin(self._grid, self._grid[buses])[self._home]

    def find_more(self, chosen: Flags) -> bool:
        """Add blind spots that these PMUs miss, if there are any."""
        for spots, wanted in self._missed(chosen):
            cover = sparse.csr_array((spots @ self._sees.T).astype(bool), dtype=int)
            need = np.minimum(wanted, cover.sum(axis=1))  # a lone bus has room for only one
            missed = cover @ (chosen * 1) < need
            self.cover = sparse.vstack([self.cover, cover[missed]], "csr")
            self.need = np.append(self.need, need[missed])
        return bool((self.cover @ (chosen * 1) < self.need).any())

    def _missed(self, chosen: Flags) -> Iterator[tuple[sparse.csr_array, int]]:
        """Regions that share no row cannot help one another, so each can lose something at the same time."""
        matrix, counted, views = self._structure.matrix, self._structure.counted, (chosen * 1) @ self._sees
        spots = self._spots(counted, self._blind & (views == 0))
        yield spots, 1 + self._survive_loss
        if spots.nnz or not self._survive_loss:
            return
        once = np.flatnonzero(self._blind & (views == 1))
        only_pmu = ((chosen * np.arange(chosen.size)) @ self._sees)[once]
        part = restricted(matrix, counted, self._blind & (views < 2))
        readings = sparse.eye_array(views.size, dtype=int, format="csr")[once]
        sketch = Sketch(sparse.vstack([readings, part], "csr"))
        needed = np.isin(only_pmu, sketch.needed(only_pmu, np.arange(once.size)))
        once, only_pmu = once[needed], only_pmu[needed]
        for turn in _turns(_regions(part)[once], only_pmu):
            yield self._spots(counted, self._blind & ((views == 0) | flags(views.size, once[turn]))), 2

        # A grid without PMUs keeps its reference. In the others they bring the frame.
        unseen = self._structure.unknown | (self._structure.floating & self._in_grid_of(chosen))
        unseen &= views == 0
        part = restricted(matrix, counted, unseen)
        critical = np.flatnonzero(self._is_meter & (null_vectors(part, 0).left_null == 0))
        for turn in _turns(_regions(part)[part.indices[part.indptr[critical]]], critical):
            late = monotonic() > self._deadline  # then cover the loss of all at once, which is ample
            yield self._spots(counted & ~flags(counted.size, critical[turn | late]), unseen), 1
            if late:
                break

    def _spots(self, rows: Flags, unseen: Flags) -> sparse.csr_array:
        """Some of the blind spots among the unseen states, (spots, columns)."""
        columns = np.flatnonzero(unseen)
        _, part = nonempty(restricted(self._structure.matrix, rows, unseen)[:, columns])
        whole, is_bus = null_vectors(part, 0), self._variable[columns] < self.cover.shape[1]
        region = _regions(restricted(part, np.ones(part.shape[0], bool), whole.null != 0))
        free, ways = np.flatnonzero(whole.pivot < 0), [whole.null]
        for _ in range(_SAMPLES if whole.null[is_bus].any() else 0):
            sample = flags(columns.size, first_of_each(region, self._random.permutation(free)))
            ways.append(null_vectors(part, 0, sample).null)
        way, column = np.nonzero(ways)
        spot = labels(way, region[column])
        spots = sparse.csr_array(
            (np.ones_like(spot), (spot, columns[column])), (spot.max(initial=-1) + 1, unseen.size)
        )
        # A flow that circles in closed switches hides no bus. Equal samples are dropped by a random sum.
        wanted = np.flatnonzero(np.bincount(spot, is_bus[column]))
        return spots[first_of_each(spots @ self._random.integers(2**40, size=unseen.size), wanted)]


def _regions(matrix: sparse.csr_array) -> Indices:
    """A label for each column, shared by those that rows join."""
    first = matrix.indices[matrix.indptr[:-1].repeat(np.diff(matrix.indptr))]
    return components(matrix.shape[1], np.column_stack([first, matrix.indices]))


def _turns(region: Indices, device: Indices) -> Iterator[Flags]:
    """Masks that each hold one device of every region, until all have had a turn."""
    pairs, pair = np.unique(np.column_stack([region, device]), axis=0, return_inverse=True)
    turn = (np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0]))[pair.ravel()]
    return (turn == number for number in range(turn.max(initial=-1) + 1))
