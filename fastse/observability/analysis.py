"""The analysis of a meter plan. This is what other modules see of an `Observability`."""

from functools import cached_property

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Indices
from fastse.base.ids import Id, Ids
from fastse.base.result_tables import Columns
from fastse.engine.names import row_names
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.model.measurements import Measurements
from fastse.observability.islands import Islands
from fastse.observability.placement import Placement, reinforcement
from fastse.observability.pmus import place_pmus
from fastse.observability.restoration import as_meters, missing_rows
from fastse.observability.structure import Structure
from fastse.observability.tuples import CriticalSets, Limits, Tuples
from fastse.observability.vulnerability import buses_lost_with_groups, detectable_errors


class ObservabilityAnalysis:
    """The islands are found at once, and everything else on first use.

    `reading` marks the meters that count. The other arguments are those of `observe`.
    """

    def __init__(
        self,
        plan: Plan,
        reading: Flags,
        limits: Limits,
        place: str | None,
        threshold: float | None,
        progress: bool,
    ) -> None:
        self.plan, self.network = plan, plan.network
        self.reading, self.limits, self.place = reading, limits, place
        self._threshold, self._progress = threshold, progress
        self.structure = Structure(Setup(plan, plan.rows.given(reading)))
        self.islands = Islands(self.structure)
        self._is_meter = flags(plan.rows.count, plan.rows.of_meter)

    @cached_property
    def missing_meters(self) -> Measurements:
        none = np.zeros(0, int)
        rows = (none, none) if self.islands.observable else missing_rows(self.structure.setup)
        return as_meters(self.plan, *rows)

    @cached_property
    def placement(self) -> Placement | None:
        structure, seconds = self.structure, self.limits.seconds
        if self.place == "meters":
            return reinforcement(structure, seconds, self._progress)
        return place_pmus(structure, self.place != "pmus", seconds, self._progress) if self.place else None

    @cached_property
    def row_ids(self) -> Ids:
        return row_names(self.plan)

    @cached_property
    def _sets(self) -> CriticalSets:
        return CriticalSets(self.structure)

    @cached_property
    def tuples(self) -> Tuples:
        return Tuples(self.structure, self._sets, self.limits, self._progress)

    @property
    def complete_up_to(self) -> int:
        return len(self.tuples.by_size) if self.tuples.cut_short else self.limits.max_k

    def critical_measurements(self) -> list[Id]:
        rows = self.plan.rows.of_meter
        return self.row_ids[rows[self._sets.critical[rows]]].tolist()

    def critical_sets(self) -> list[list[Id]]:
        return [self.row_ids[self._in_order(rows)].tolist() for rows in self._sets.sets]

    def critical_tuples(self, *, only_meters: bool) -> list[list[Id]]:
        """Either the tuples that hold only meters, or those that include a constraint."""
        named = []
        for found in self.tuples.by_size:
            rows = self._in_order(found[self._is_meter[found].all(1) == only_meters])
            named += self.row_ids[rows[np.lexsort(self._position[rows].T[::-1])]].tolist()
        return named

    @cached_property
    def _position(self) -> Indices:
        """Measurements are listed in the order of their table, and constraints after them."""
        rows = self.plan.rows
        position = rows.of_meter.size + np.arange(rows.count)
        position[rows.of_meter] = np.arange(rows.of_meter.size)
        return position

    def _in_order(self, rows: Indices) -> Indices:
        return np.take_along_axis(rows, np.argsort(self._position[rows]), -1)

    def _row_table(self, rows: Indices) -> Columns:
        stands_for = rows | self.plan.pmu  # a phasor is analysed as the row of its magnitude
        counted: Flags = self.structure.counted[stands_for]
        smallest = self.tuples.smallest[stands_for]
        return {
            "id": self.row_ids[rows],
            "status": np.select([self._sets.critical[stands_for], counted], ["critical", "good"], "unused"),
            "smallest_tuple": np.where(smallest, smallest, np.array(None)),
        }

    @cached_property
    def measurement_table(self) -> Columns:
        return self._row_table(self.plan.rows.of_meter) | {
            "detectable_error": detectable_errors(self.structure.setup, self._threshold),
            "unit": self.plan.meters.scan.unit,
        }

    @cached_property
    def constraint_table(self) -> Columns:
        return self._row_table(np.flatnonzero(self.structure.counted & ~self._is_meter))

    @cached_property
    def group_table(self) -> Columns:
        names, group = np.unique(np.append("", self.plan.meters.scan.group), return_inverse=True)
        lost = buses_lost_with_groups(self.structure, group[1:] - 1, self._progress)
        buses = np.fromiter((self.network.buses.id[of_group].tolist() for of_group in lost), object)
        return {"id": names[1:], "meters": np.bincount(group)[1:], "blinded_buses": buses}

    def tables(self) -> dict[str, Columns]:
        """The main one comes first."""
        islands = self.islands
        buses = {
            "id": self.network.buses.id,
            "island": np.where(islands.of_bus < 0, np.array(None), islands.of_bus),
            "status": np.select(
                [islands.unobservable_buses, islands.of_bus < 0], ["unobservable", "dead"], "estimated"
            ),
        }
        return {
            "measurements": self.measurement_table,
            "buses": buses,
            "constraints": self.constraint_table,
            "groups": self.group_table,
            "missing_meters": _meter_table(self.missing_meters),
        } | ({"placed_meters": _meter_table(self.placement.meters)} if self.placement else {})


def _meter_table(meters: Measurements) -> Columns:
    columns = meters.columns()
    return {name: columns[name] for name in ("id", "kind", "element_type", "element", "side")}
