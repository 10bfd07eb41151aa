"""The result of an observability analysis."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from fastse.base.ids import Id
from fastse.base.result_tables import frame, records
from fastse.base.text import counting
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.observability import wording
from fastse.observability.analysis import ObservabilityAnalysis
from fastse.observability.placement import Placement

if TYPE_CHECKING:
    import pandas as pd


class Observability:
    """What a meter plan determines, and how easily it stops doing so. Each part is computed on first use."""

    def __init__(self, analysis: ObservabilityAnalysis) -> None:
        self._analysis, self._islands = analysis, analysis.islands

    @property
    def network(self) -> Network:
        return self._analysis.network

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
        """The buses that `estimate` leaves out: no meters tie them to a reference or, in AC, a voltmeter."""
        return self.network.buses.id[self._islands.unobservable_buses].tolist()

    @property
    def unobservable_branches(self) -> list[Id]:
        return self.network.branches.id[self._islands.unobservable_branches].tolist()

    @property
    def unobservable_switches(self) -> list[Id]:
        return self.network.switches.id[self._islands.unobservable_switches].tolist()

    @property
    def missing_meters(self) -> Measurements:
        """A smallest set of further meters that makes the network observable."""
        return self._analysis.missing_meters

    @property
    def critical_measurements(self) -> list[Id]:
        """The measurements that nothing else checks."""
        return self._analysis.critical_measurements()

    @property
    def critical_sets(self) -> list[list[Id]]:
        """Measurements and constraints that check only one another: without one, the rest are critical."""
        return self._analysis.critical_sets()

    @property
    def critical_tuples(self) -> list[list[Id]]:
        """Every minimal set of measurements whose loss lowers the rank, up to `complete_up_to` in size."""
        return self._analysis.critical_tuples(only_meters=True)

    @property
    def constraint_tuples(self) -> list[list[Id]]:
        """The critical tuples that include a zero injection or a switch status."""
        return self._analysis.critical_tuples(only_meters=False)

    @property
    def complete_up_to(self) -> int:
        """`max_k`, or less if a limit cut the search short. No larger tuple is listed."""
        return self._analysis.complete_up_to

    @property
    def measurements(self) -> pd.DataFrame:
        return frame(self._analysis.measurement_table)

    @property
    def constraints(self) -> pd.DataFrame:
        return frame(self._analysis.constraint_table)

    @property
    def groups(self) -> pd.DataFrame:
        """For each group of meters, the buses that become unobservable if the group is lost."""
        return frame(self._analysis.group_table)

    @property
    def placement(self) -> Placement | None:
        """The PMUs or meters that `place` asked for."""
        return self._analysis.placement

    @cached_property
    def messages(self) -> tuple[str, ...]:
        return tuple(wording.explain(self._analysis))

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        model = self._analysis.plan.settings.model
        return {
            "schema": 1,
            "model": model,
            "max_k": self._analysis.limits.max_k,
            "tuples_model": wording.MODELS[model],
            "observable": self.observable,
            "islands": self.islands,
            "unobservable_buses": self.unobservable_buses,
            "unobservable_branches": self.unobservable_branches,
            "unobservable_switches": self.unobservable_switches,
            "critical_measurements": self.critical_measurements,
            "critical_sets": self.critical_sets,
            "critical_tuples": self.critical_tuples,
            "constraint_tuples": self.constraint_tuples,
            "complete_up_to": self.complete_up_to,
            "messages": list(self.messages),
            "placement": self.placement and self.placement.to_dict(),
        } | {name: records(columns) for name, columns in self._analysis.tables().items()}

    def summary(self) -> str:
        """A few lines for a person."""
        return wording.summarize(self._analysis, self.messages)

    def __repr__(self) -> str:
        verdict = "observable" if self.observable else "not observable"
        return f"<Observability: {verdict}, {counting(len(self._islands.members), 'island')}>"


def analysis_of(found: Observability) -> ObservabilityAnalysis:
    """For fastse's other packages. It is a function so that it is no part of the public class."""
    return found._analysis
