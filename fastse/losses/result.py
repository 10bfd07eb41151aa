"""The result of `find_losses`: what was found, with the figures behind it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Floats, frozen
from fastse.base.result_tables import Columns, frame
from fastse.base.rounding import decimals_for, fixed, kilowatts
from fastse.base.significance import chi2_limit
from fastse.base.text import naming
from fastse.hypotheses.findings import in_own_ids
from fastse.hypotheses.kinds.bad_measurement import bad_data_findings
from fastse.hypotheses.limits import SHORTLIST
from fastse.losses import tables
from fastse.losses.balance import balance
from fastse.losses.final import final_estimate
from fastse.losses.findings import Reported, reported_suspects
from fastse.losses.forecast import Forecasts
from fastse.losses.investigation import Investigation
from fastse.losses.nuisance import Stated
from fastse.losses.pool import Pool
from fastse.losses.wording import Loss
from fastse.model.element_names import ElementNames
from fastse.results.assessment import Assessment
from fastse.results.result import Result
from fastse.results.tables import Tables

if TYPE_CHECKING:
    import pandas as pd

# What stands in the way of trusting what was found, or was not.
Obstacle = Literal["units", "signs", "no estimate", "status", "misfit"]

_NOT_SOUGHT = {
    "units": "Theft was not sought, because readings seem to be in the wrong unit.",
    "signs": "Theft was not sought, because the signs look reversed.",
    "no estimate": "Theft was not sought, because no scan has an estimate.",
    "status": "Theft was not sought further, because a status is wrong. Correct the network and run again.",
}
_BRIDGED = "No scan has enough readings of its own, so this estimate bridges its gaps from other scans."
_LENIENCE = 1.25  # over a series, χ² would otherwise fail on deviations that are stated a tenth too small


class LossAssessment(Assessment):
    def __init__(self, pool: Pool, forecasts: Forecasts, found: Investigation | None, stated: Stated) -> None:
        final, network = final_estimate(pool, found), pool.plan.network
        values, self._fitted = pool.series.value[final.scan], final.fitted
        super().__init__(final.solution, values, stated.threshold, final.faulty, None, pool.misreadings)
        reported = [Reported(finding) for finding in bad_data_findings(pool.plan, pool.left_out, {})]
        reported += reported_suspects(found) if found else []
        reported.sort(key=lambda one: -one.finding.statistic)
        self.findings = tuple(one.finding for one in reported)  # with the faults that would pass for theft
        self.thefts = [finding for finding in self.findings if isinstance(finding, Loss)]
        self.detectable = frozen(tables.detectable(found) if found else np.full(len(network.buses), np.nan))
        self.tables = {
            "balance": balance(found, sum(theft.size for theft in self.thefts)),
            "along_lines": tables.along_lines(found, reported),
            "over_time": tables.over_time(found, reported),
            "innovations": tables.innovations(network, forecasts),
        }
        self.forecasts = forecasts
        self.scans, self.scans_used = len(pool.series), int(found.kept.sum()) if found else 0
        self.gain_std = found.test.gain_std if found else 0.0
        self.power_gain_std = found.test.spreads.powers if found else 0.0
        self.obstacle = _obstacle(pool, found)
        self._notes = [_BRIDGED] if final.bridged else []
        if found and self.obstacle != "status":
            self._notes += _notes(found, self.detectable, misfit=self.obstacle == "misfit")
        elif self.obstacle:
            self._notes.append(_NOT_SOUGHT[self.obstacle])

    @cached_property
    def messages(self) -> tuple[str, ...]:
        return (*super().messages, *self._notes)

    @property
    def dof(self) -> int:
        """Rows and constraints in use, less the states and, in a lone scan, what was fitted to it."""
        return max(super().dof - self._fitted, 0)


class _Tables(Tables):
    _assessment: LossAssessment

    @cached_property
    def buses(self) -> Columns:
        return super().buses | {"detectable_mw": self._assessment.detectable}

    @property
    def losses(self) -> Columns:
        thefts = [in_own_ids(theft, ElementNames(self._network)) for theft in self._assessment.thefts]

        def column(name: str) -> NDArray[Any]:
            kind = object if name in ("kind", "element", "began") else float
            return np.array([getattr(theft, name.removesuffix("_mw")) for theft in thefts], kind)

        names = "kind", "element", "position", "size_mw", "size_std_mw", "energy_mwh", "energy_std_mwh"
        counts = np.array([len(theft.alternatives) for theft in thefts], int)
        return {name: column(name) for name in (*names, "statistic", "began")} | {"alternatives": counts}

    def by_name(self) -> dict[str, Columns]:
        return {"losses": self.losses} | super().by_name() | self._assessment.tables


class Losses(Result):
    """The findings, and the estimate once they are allowed for: of a series, its last fullest scan's."""

    _assessment: LossAssessment

    @cached_property
    def _tables(self) -> _Tables:
        return _Tables(self._assessment, self._voltages)

    @property
    def gain_std(self) -> float:
        """The spread of the voltmeters' gain errors that was allowed for."""
        return self._assessment.gain_std

    @property
    def power_gain_std(self) -> float:
        """The same of the power meters."""
        return self._assessment.power_gain_std

    @property
    def losses(self) -> pd.DataFrame:
        """The findings of theft, one a row."""
        return frame(self._tables.losses)

    @property
    def balance(self) -> pd.DataFrame:
        """The power and energy delivered, metered, lost in the network and missing."""
        return frame(self._assessment.tables["balance"])

    @property
    def along_lines(self) -> pd.DataFrame:
        """The evidence for each connection at each position on its line. `finding` indexes `findings`."""
        return frame(self._assessment.tables["along_lines"])

    @property
    def over_time(self) -> pd.DataFrame:
        """Each theft's size, period by period. `finding` indexes `findings`."""
        return frame(self._assessment.tables["over_time"])

    @property
    def innovations(self) -> pd.DataFrame:
        """How far each load has fallen short of its forecast."""
        return frame(self._assessment.tables["innovations"])

    @cached_property
    def normalized_innovations(self) -> Floats:
        """(scans, buses), positive where a load reads less than its forecast, and NaN where it has none."""
        table = np.full((self._assessment.scans, len(self.network.buses)), np.nan)
        table[:, self._assessment.forecasts.buses] = self._assessment.forecasts.innovations()
        return frozen(table)

    def to_dict(self) -> dict[str, Any]:
        own = {
            name: getattr(self._assessment, name)
            for name in ("scans", "scans_used", "gain_std", "power_gain_std")
        }
        return super().to_dict() | own

    def summary(self) -> str:
        lines, found = [super().summary()], self._assessment
        if found.scans > 1 and found.scans_used:
            used = f"{found.scans_used:,} of {found.scans:,} scans"
            lines.insert(0, f"Evidence from {used}. The estimate is that of one of them.")
        if found.obstacle in _NOT_SOUGHT:
            return "\n".join(lines)
        if not np.isnan(found.detectable).all():
            lines += [] if found.thefts else ["No theft was found."]
            low, high = kilowatts(np.nanmin(found.detectable)), kilowatts(np.nanmax(found.detectable))
            lines.append(f"The smallest theft that would show is {low} to {high} kW, by bus.")
        return "\n".join([*lines, *_balance_in_words(found.tables["balance"], is_series=found.scans > 1)])


def _balance_in_words(table: Columns, *, is_series: bool) -> Iterator[str]:
    amounts, unit = (table["energy_mwh"], "MWh") if is_series else (table["power_mw"], "MW")
    if not np.isnan(amounts).any():
        items, decimals = zip(table["item"], amounts, strict=True), decimals_for(abs(amounts[0]) / 1e3)
        shown = [(item, size) for item, size in items if item != "located" and (size or item != "estimated")]
        words = (f"{fixed(size, decimals)} {item.replace('_', '-')}" for item, size in shown)
        yield f"Balance in {unit}: {', '.join(words)}."


def _obstacle(pool: Pool, found: Investigation | None) -> Obstacle | None:
    if pool.misreadings:
        return "signs" if all(misreading.is_sign for misreading in pool.misreadings) else "units"
    if found is None:
        return "no estimate"
    if found.has_closed_tie:
        return "status"
    limit = chi2_limit(found.dof) * (1 if len(pool.series) == 1 else _LENIENCE)
    return "misfit" if found.dof and found.misfit > limit else None


def _notes(found: Investigation, detectable: Floats, *, misfit: bool) -> Iterator[str]:
    pool = found.pool
    names = ElementNames(pool.plan.network)
    unseen = np.isnan(detectable) & pool.plan.topology.live & names.own("bus")
    unseen[names.host[pool.plan.topology.references]] = False
    if unseen.any():
        yield f"No meter would show a theft at {names.several('bus', unseen)}."
    unusable = {
        "too few readings": ~pool.observable,
        "no estimate": pool.observable & ~found.converged,
        "outlying readings": found.converged & ~found.kept,
    }
    if counts := [f"{marked.sum():,} for {reason}" for reason, marked in unusable.items() if marked.any()]:
        yield f"Scans set aside: {', '.join(counts)}."
    if (noisier := found.scatter.clear & (found.scatter.factor > 1)).any():
        meters = naming("meter", pool.plan.meters.scan.id[noisier])
        most = np.sqrt(found.scatter.factor.max())
        yield f"The readings of {meters} have up to {most:.2g} times the stated noise, which was allowed for."
    if spread := found.test.spreads.lines:
        yield f"The lines' impedances seem to be off by about {spread:.1%}, which was allowed for."
    if misfit:
        yield (
            f"With all that was found allowed for, the misfit is still {found.misfit / found.dof:.3g} "
            "times what noise gives, and fails the chi-squared test. The evidence was discounted by as much. "
            "Check the network and the deviations, with fastse diagnose, before acting on any finding."
        )
    if len(found.suspects) >= SHORTLIST or (found.region and not found.region.complete):
        yield "The search was cut short, so more may be wrong."


def loss_assessment_of(result: Losses) -> LossAssessment:
    return result._assessment
