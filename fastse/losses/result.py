"""What was found, with the figures behind it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.columns import Floats, frozen, listing
from fastse.engine.significance import chi2_limit
from fastse.findings import Finding, meter_findings
from fastse.losses import tables
from fastse.losses.final import final_estimate
from fastse.losses.forecast import Dynamics
from fastse.losses.inquiry import Inquiry
from fastse.losses.pool import Pool
from fastse.losses.search import MOST_SUSPECTS
from fastse.losses.wording import Case, Loss, cases_of
from fastse.result import Result
from fastse.tabular import Columns, frame

if TYPE_CHECKING:
    import pandas as pd


_BRIDGED = "No scan has enough readings of its own, so this estimate bridges its gaps from other scans."
_LENIENCE = 1.25  # over a series, χ² would notice deviations that are only slightly off


class Losses(Result):
    """The findings, and the estimate once they are allowed for: of a series, its last fullest scan's."""

    def __init__(
        self, pool: Pool, dynamics: Dynamics, inquiry: Inquiry | None, threshold: float | None
    ) -> None:
        final = final_estimate(pool, inquiry)
        super().__init__(final.solution, pool.series.value[final.scan], threshold, final.faulty)
        self._fitted = final.fitted
        cases = [Case(found) for found in meter_findings(pool.plan, pool.left_out, {})]
        cases = sorted(
            cases + (cases_of(inquiry) if inquiry else []), key=lambda case: -case.finding.statistic
        )
        self._findings = tuple(case.finding for case in cases)
        self._detectable = frozen(
            tables.detectable(inquiry) if inquiry else np.full(len(self.network.buses), np.nan)
        )
        self._own_tables = {
            "balance": tables.balance(inquiry, self._findings),
            "along_lines": tables.along_lines(inquiry, cases),
            "over_time": tables.over_time(inquiry, cases),
            "innovations": tables.innovations(self.network, dynamics),
        }
        self._dynamics = dynamics
        self._scans = len(pool.series), int(inquiry.kept.sum()) if inquiry else 0
        self._notes = [*[_BRIDGED] * final.bridged, *_notes(pool, inquiry, self._detectable)]
        self._gain_std = inquiry.trial.gain_std if inquiry else 0.0

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Thefts, and the honest faults that would otherwise pass for theft, strongest first."""
        return self._findings

    @cached_property
    def messages(self) -> tuple[str, ...]:
        return (*super().messages, *self._notes)

    @property
    def dof(self) -> int:
        """Rows and constraints in use, less the states and, in a lone scan, what was fitted to it."""
        return max(super().dof - self._fitted, 0)

    @property
    def gain_std(self) -> float:
        """The spread of the voltmeters' gain errors that was allowed for."""
        return self._gain_std

    @property
    def losses(self) -> pd.DataFrame:
        """The findings of theft, one a row."""
        return frame(self._loss_columns)

    @property
    def balance(self) -> pd.DataFrame:
        """The power and energy delivered, metered, lost in the network and missing."""
        return frame(self._own_tables["balance"])

    @property
    def along_lines(self) -> pd.DataFrame:
        """The evidence for each connection at each position on its line. `finding` indexes `findings`."""
        return frame(self._own_tables["along_lines"])

    @property
    def over_time(self) -> pd.DataFrame:
        """Each theft's size, period by period. `finding` indexes `findings`."""
        return frame(self._own_tables["over_time"])

    @property
    def innovations(self) -> pd.DataFrame:
        """How far each load has fallen short of its forecast."""
        return frame(self._own_tables["innovations"])

    @cached_property
    def normalized_innovations(self) -> Floats:
        """(scans, buses), positive where a load reads less than its forecast, and NaN where it has none."""
        table = np.full((self._scans[0], len(self.network.buses)), np.nan)
        table[:, self._dynamics.buses] = self._dynamics.innovations()
        return frozen(table)

    @cached_property
    def _bus_columns(self) -> Columns:
        return super()._bus_columns | {"detectable_mw": self._detectable}

    @property
    def _loss_columns(self) -> Columns:
        losses = [finding for finding in self.findings if isinstance(finding, Loss)]
        columns = {
            name: np.array([getattr(loss, name) for loss in losses], object) for name in ("kind", "element")
        }
        for name in ("position", "size", "size_std", "energy_mwh", "energy_std_mwh", "statistic"):
            columns[name + "_mw" * name.startswith("size")] = np.array(
                [getattr(loss, name) for loss in losses], float
            )
        return columns | {
            "began": np.array([loss.began for loss in losses], object),
            "alternatives": np.array([len(loss.alternatives) for loss in losses], int),
        }

    def _tables(self) -> dict[str, Columns]:
        return {"losses": self._loss_columns} | super()._tables() | self._own_tables

    def to_dict(self) -> dict[str, Any]:
        scans, used = self._scans
        return super().to_dict() | {"scans": scans, "scans_used": used, "gain_std": self.gain_std}

    def summary(self) -> str:
        scans, used = self._scans
        lines = [f"Evidence from {used:,} of {scans:,} scans. The estimate is that of one of them."] * (
            scans > 1
        )
        lines.append(super().summary())
        if not np.isnan(self._detectable).all():
            lines += ["No theft was found."] * (not any(isinstance(f, Loss) for f in self.findings))
            low, high = 1e3 * np.nanmin(self._detectable), 1e3 * np.nanmax(self._detectable)
            lines.append(f"The smallest theft that would show is {low:.3g} to {high:.3g} kW, by bus.")
        table = self._own_tables["balance"]
        amounts, unit = (table["energy_mwh"], "MWh") if scans > 1 else (table["power_mw"], "MW")
        if not np.isnan(amounts).any():
            items = zip(table["item"][:5], amounts[:5], strict=True)
            shown = (
                f"{amount:,.{1 if scans > 1 else 4}f} {item.replace('_', '-')}"
                for item, amount in items
                if amount or item != "estimated"
            )
            lines.append(f"Balance in {unit}: {', '.join(shown)}.")
        return "\n".join(lines)


def _notes(pool: Pool, inquiry: Inquiry | None, detectable: Floats) -> Iterator[str]:
    if inquiry is None:
        reason = (
            "the signs look reversed (a load is negative)"
            if pool.signs_reversed
            else "no scan has an estimate"
        )
        yield f"Theft was not sought, because {reason}."
        return
    if inquiry.miswired:
        yield "Theft was not sought further, because a status is wrong. Correct the network and run again."
        return
    blind = np.isnan(detectable) & pool.plan.topology.live
    blind[pool.plan.topology.references] = False
    if (ids := pool.plan.network.buses.id[blind]).size:
        yield f"No meter would show a theft at bus{'es' * (ids.size > 1)} {listing(ids)}."
    unusable = {
        "too few readings": ~pool.observable,
        "no estimate": pool.observable & ~inquiry.converged,
        "outlying readings": inquiry.converged & ~inquiry.kept,
    }
    if counts := [f"{marked.sum():,} for {reason}" for reason, marked in unusable.items() if marked.any()]:
        yield f"Scans set aside: {', '.join(counts)}."
    if spread := inquiry.trial.spreads.lines:
        yield f"The lines' impedances seem to be off by about {spread:.1%}, which was allowed for."
    if inquiry.dof and inquiry.misfit > chi2_limit(inquiry.dof) * (1 if len(pool.series) == 1 else _LENIENCE):
        yield (
            f"With all that was found allowed for, the misfit is still {inquiry.misfit / inquiry.dof:.3g} "
            "times what noise gives, and fails the chi-squared test. The evidence was discounted by as much. "
            "Check the network and the deviations, with fastse diagnose, before acting on any finding."
        )
    if len(inquiry.suspects) >= MOST_SUSPECTS or (inquiry.screen and not inquiry.screen.complete):
        yield "The search was cut short, so more may be wrong."
