"""Observability of a meter plan, without its values."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Indices
from fastse.base.ids import Id, Ids
from fastse.base.result_tables import Columns, frame, records
from fastse.base.text import counting
from fastse.engine import options
from fastse.engine.names import row_names
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series
from fastse.observability import wording
from fastse.observability.islands import Islands
from fastse.observability.placement import Placement, reinforcement
from fastse.observability.pmus import place_pmus
from fastse.observability.restoration import as_meters, missing_rows
from fastse.observability.structure import Structure
from fastse.observability.tuples import CriticalSets, Limits, Tuples
from fastse.observability.vulnerability import blinded_by_groups, detectable_errors

if TYPE_CHECKING:
    import pandas as pd

_LISTED = (
    "observable",
    "islands",
    "unobservable_buses",
    "unobservable_branches",
    "unobservable_switches",
    "critical_measurements",
    "critical_sets",
    "critical_tuples",
    "constraint_tuples",
    "complete_up_to",
)


class Observability:
    """What a meter plan determines, and how easily it stops doing so. Each part is computed on first use."""

    def __init__(
        self,
        plan: Plan,
        reading: Flags,
        limits: Limits,
        place: str | None,
        threshold: float | None,
        progress: bool,
    ) -> None:
        self._plan, self._reading, self._limits, self._place = plan, reading, limits, place
        self._threshold, self._progress = threshold, progress
        self._structure = Structure(Setup(plan, plan.rows.given(reading)))
        self._islands = Islands(self._structure)
        self._is_meter = flags(self._plan.rows.count, self._plan.rows.of_meter)

    @property
    def network(self) -> Network:
        return self._plan.network

    @property
    def observable(self) -> bool:
        """Whether every energised bus and every switch's flow is determined."""
        return self._islands.observable

    @property
    def islands(self) -> list[list[Id]]:
        """The energised buses, in groups within which every flow is determined."""
        return [self.network.buses.id[buses].tolist() for buses in self._islands.members]

    @property
    def unobservable_buses(self) -> list[Id]:
        """Those that `estimate` leaves out: not tied to an angle reference or, in AC, to a voltmeter."""
        return self.network.buses.id[self._islands.unobservable_buses].tolist()

    @property
    def unobservable_branches(self) -> list[Id]:
        return self.network.branches.id[self._islands.unobservable_branches].tolist()

    @property
    def unobservable_switches(self) -> list[Id]:
        return self.network.switches.id[self._islands.unobservable_switches].tolist()

    @cached_property
    def missing_meters(self) -> Measurements:
        """A smallest set of further meters that makes the network observable."""
        none = np.zeros(0, int)
        rows = (none, none) if self.observable else missing_rows(self._structure.setup)
        return as_meters(self._plan, *rows)

    @cached_property
    def _names(self) -> Ids:
        return row_names(self._plan)

    @cached_property
    def _sets(self) -> CriticalSets:
        return CriticalSets(self._structure)

    @cached_property
    def _tuples(self) -> Tuples:
        return Tuples(self._structure, self._sets, self._limits, self._progress)

    @property
    def critical_measurements(self) -> list[Id]:
        """Those that nothing else checks."""
        rows = self._plan.rows.of_meter
        return self._names[rows[self._sets.critical[rows]]].tolist()

    @property
    def critical_sets(self) -> list[list[Id]]:
        """Measurements and constraints that check only one another: without one, the rest are critical."""
        return [self._names[self._in_order(rows)].tolist() for rows in self._sets.sets]

    @property
    def critical_tuples(self) -> list[list[Id]]:
        """Every minimal set of measurements whose loss lowers the rank, up to `complete_up_to` in size."""
        return self._named_tuples(only_meters=True)

    @property
    def constraint_tuples(self) -> list[list[Id]]:
        """The like sets that include a zero injection or a switch status."""
        return self._named_tuples(only_meters=False)

    @property
    def complete_up_to(self) -> int:
        """`max_k`, or less if a limit cut the search short. No larger tuple is listed."""
        return len(self._tuples.by_size) if self._tuples.cut_short else self._limits.max_k

    @cached_property
    def _position(self) -> Indices:
        """Measurements are listed in the order of their table, and constraints after them."""
        rows = self._plan.rows
        position = rows.of_meter.size + np.arange(rows.count)
        position[rows.of_meter] = np.arange(rows.of_meter.size)
        return position

    def _in_order(self, rows: Indices) -> Indices:
        return np.take_along_axis(rows, np.argsort(self._position[rows]), -1)

    def _named_tuples(self, *, only_meters: bool) -> list[list[Id]]:
        named = []
        for found in self._tuples.by_size:
            rows = self._in_order(found[self._is_meter[found].all(1) == only_meters])
            named += self._names[rows[np.lexsort(self._position[rows].T[::-1])]].tolist()
        return named

    @property
    def measurements(self) -> pd.DataFrame:
        return frame(self._measurement_columns)

    @property
    def constraints(self) -> pd.DataFrame:
        return frame(self._constraint_columns)

    @property
    def groups(self) -> pd.DataFrame:
        """For each group of meters, the buses that an estimate would lose with it."""
        return frame(self._group_columns)

    def _row_columns(self, rows: Indices) -> Columns:
        stands_for = rows | self._plan.pmu  # a phasor goes by its magnitude's row
        counted: Flags = self._structure.counted[stands_for]
        smallest = self._tuples.smallest[stands_for]
        return {
            "id": self._names[rows],
            "status": np.select([self._sets.critical[stands_for], counted], ["critical", "good"], "unused"),
            "smallest_tuple": np.where(smallest, smallest, np.array(None)),
        }

    @cached_property
    def _measurement_columns(self) -> Columns:
        return self._row_columns(self._plan.rows.of_meter) | {
            "detectable_error": detectable_errors(self._structure.setup, self._threshold),
            "unit": self._plan.meters.scan.unit,
        }

    @cached_property
    def _constraint_columns(self) -> Columns:
        return self._row_columns(np.flatnonzero(self._structure.counted & ~self._is_meter))

    @cached_property
    def _group_columns(self) -> Columns:
        names, group = np.unique(np.append("", self._plan.meters.scan.group), return_inverse=True)
        blinded = blinded_by_groups(self._structure, group[1:] - 1, self._progress)
        buses = np.fromiter((self.network.buses.id[lost].tolist() for lost in blinded), object)
        return {"id": names[1:], "meters": np.bincount(group)[1:], "blinded_buses": buses}

    @cached_property
    def placement(self) -> Placement | None:
        """What `place` asked for."""
        structure, seconds = self._structure, self._limits.seconds
        if self._place == "meters":
            return reinforcement(structure, seconds, self._progress)
        return place_pmus(structure, self._place != "pmus", seconds, self._progress) if self._place else None

    @cached_property
    def messages(self) -> tuple[str, ...]:
        return tuple(wording.explain(self))

    def _tables(self) -> dict[str, Columns]:
        islands = self._islands
        buses = {
            "id": self.network.buses.id,
            "island": np.where(islands.of_bus < 0, np.array(None), islands.of_bus),
            "status": np.select(
                [islands.unobservable_buses, islands.of_bus < 0], ["unobservable", "dead"], "estimated"
            ),
        }
        return {
            "measurements": self._measurement_columns,
            "buses": buses,
            "constraints": self._constraint_columns,
            "groups": self._group_columns,
            "missing_meters": _meter_columns(self.missing_meters),
        } | ({"placed_meters": _meter_columns(self.placement.meters)} if self.placement else {})

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        model = self._plan.settings.model
        return (
            {"schema": 1, "model": model, "max_k": self._limits.max_k, "tuples_model": wording.MODELS[model]}
            | {name: getattr(self, name) for name in _LISTED}
            | {"messages": list(self.messages), "placement": self.placement and self.placement.to_dict()}
            | {name: records(columns) for name, columns in self._tables().items()}
        )

    def summary(self) -> str:
        """A few lines for a person."""
        return wording.summarize(self)

    def __repr__(self) -> str:
        verdict = "observable" if self.observable else "not observable"
        return f"<Observability: {verdict}, {counting(len(self._islands.members), 'island')}>"


def _meter_columns(meters: Measurements) -> Columns:
    return {name: getattr(meters, name) for name in ("id", "kind", "element_type", "element", "side")}


def no_measurements() -> Measurements:
    return Measurements([], [], [], value=[], std_dev=[])


def observe(
    network: Network,
    measurements: Measurements | None = None,
    *,
    model: str = "ac",
    max_k: int = 3,
    place: str | None = None,
    zero_injection: options.ZeroInjection = "auto",
    threshold: float | None = None,
    max_tuples: int = 1_000_000,
    time_limit: float = 300.0,
    progress: bool = False,
) -> Observability:
    """Analyse where the meters are, whatever they read.

    A row without a value is left out, as in `estimate`, unless no row has one.

    Args:
        max_k: the size of the largest critical tuples to list.
        place: what to add. "pmus" is the fewest PMUs that make every bus observable, and "redundant-pmus"
            the fewest that do so after the loss of any one PMU or meter. "meters" is the fewest meters that
            leave no measurement critical.
        max_tuples: the most tuples to list.
        time_limit: seconds for the search of tuples, and again for the placement.
        threshold: the normalized residual at which an error counts as detected; see `Estimator`.
        progress: show a bar during long searches.
    """
    if measurements is None:
        measurements = no_measurements()
    settings = options.settings(network, measurements, model=model, zero_injection=zero_injection)
    if place is not None:
        options.choice("place", place, tuple(wording.PLACEMENTS))
    limits = Limits(
        options.whole("max_k", max_k, least=0),
        options.whole("max_tuples", max_tuples),
        options.positive("time_limit", time_limit),
    )
    scan, threshold = Series(measurements).plan, options.checked_threshold(threshold)
    reading = ~np.isinf(scan.std_dev) & (~np.isnan(scan.value) | np.isnan(scan.value).all())
    if np.isnan(scan.std_dev[reading]).any():  # a bare list of places, whose errors cannot be sized
        scan, threshold = scan.replace(std_dev=np.nan_to_num(scan.std_dev, nan=1.0, posinf=np.inf)), np.nan
    plan = Plan(network, scan, settings)
    plan.meters.require_scales(np.where(reading, 0.0, np.nan))
    return Observability(plan, reading, limits, place, threshold, progress)
