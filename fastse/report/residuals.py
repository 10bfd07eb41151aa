"""Where, and by how much, the readings disagree with the model."""

from functools import cached_property

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from fastse.base.columns import Floats, Indices
from fastse.base.ids import locate
from fastse.base.rounding import decimals_for, fixed
from fastse.base.significance import critical_value
from fastse.model.element_names import ElementNames, as_given, own_sign
from fastse.report.maps import Colouring
from fastse.report.page import Listing
from fastse.report.style import CALM, FAULT, SOFT, label, new_figure
from fastse.results.assessment import Assessment
from fastse.results.result import Result, assessment_of, tables_of

_LISTED = 10
_QUANTITIES = {"vm": "Voltage", "va": "Angle", "p": "P", "q": "Q", "im": "Current", "ia": "Current angle"}
_QUANTITIES |= {"ip": "Active current", "iq": "Reactive current"}


class Residuals:
    """The normalized residuals to show.

    For a diagnosis, they are those before its corrections. A meter that was removed keeps the one that it
    had.
    """

    def __init__(self, result: Result) -> None:
        assessment = assessment_of(result)
        self._result, self._values, self._meters = result, assessment.values, assessment.plan.meters
        uncorrected = assessment.uncorrected
        self.before = bool(uncorrected and uncorrected.converged and result.findings)
        shown = result
        if uncorrected and self.before:
            shown = Result(Assessment(uncorrected, assessment.values, assessment.threshold, []))
        self._shown, self._shown_tables = assessment_of(shown), tables_of(shown)
        self.of_meter: Floats = shown.normalized_residuals.copy()
        for finding in result.findings:
            if finding.element_type == "measurement":
                meter = locate(self._meters.scan.id, [finding.element])[0]
                if np.isnan(self.of_meter[meter]) and not self._shown_tables.measurements["used"][meter]:
                    self.of_meter[meter] = np.copysign(
                        np.sqrt(abs(finding.statistic)), finding.size * own_sign(self._meters.scan, meter)
                    )
        checked = np.flatnonzero(np.isfinite(self.of_meter))
        self.largest: Indices = checked[np.argsort(-np.abs(self.of_meter[checked]), kind="stable")[:_LISTED]]
        self.limit = float(np.sqrt(critical_value(checked.size, 1, assessment.threshold)))

    @cached_property
    def colouring(self) -> Colouring:
        """Colour each branch and bus by its largest residual. A bus includes its constraints and switches."""
        plan, network = self._shown.plan, self._result.network
        sizes = np.abs(self._shown.solution.normalized)
        sizes[plan.rows.of_meter] = np.abs(self.of_meter)
        at_place = np.full(plan.places.home.size, np.nan)
        np.fmax.at(at_place, plan.places.as_power(plan.rows.place).repeat(2), sizes)
        of_branch, of_bus = np.fmax(*at_place[plan.places.branch_end.T]), np.full(len(network.buses), np.nan)
        at_place[plan.places.branch_end] = np.nan
        np.fmax.at(of_bus, plan.places.home, at_place)
        top = max(np.nanmax(sizes, initial=0), 10 * self.limit)
        bounds = [0, *(float(f"{step:.2g}") for step in np.geomspace(self.limit, top, 5)[:4])]
        colours = ListedColormap(["#dfe6ee", "#fdc57b", "#f58b44", "#d9412b", "#7f0d14"])
        scale = ScalarMappable(BoundaryNorm(bounds, colours.N, extend="max"), colours)
        return Colouring(
            "Largest normalized residual", scale, of_bus, lambda bus: _tip(of_bus[bus]), of_branch
        )

    def table(self) -> Listing:
        scan, status = self._meters.scan, tables_of(self._result).measurements["status"]
        estimate, rows = self._shown_tables.measurements["estimate"], []
        normalized = {">Normalized": self.of_meter}
        if self.before:
            normalized[">Once corrected"] = self._result.normalized_residuals
        for k in self.largest.tolist():
            figures = (
                fixed(as_given(scan, k, value[k]), decimals_for(scan.std_dev[k]))
                for value in (self._values, estimate)
            )
            sizes = (fixed(own_sign(scan, k) * size[k], 1) for size in normalized.values())
            rows.append((scan.id[k], self._quantity(k), *figures, scan.unit[k], *sizes, status[k]))
        headings = ("Meter", "Measures", ">Reading", ">Estimate", "Unit", *normalized, "Status")
        return Listing(headings, rows, (status[self.largest] == "bad").tolist())

    def _quantity(self, meter: int) -> str:
        """What a meter measures, such as "P from 4 to 7"."""
        scan, network = self._meters.scan, self._result.network
        name, bus = _QUANTITIES[scan.kind[meter]], self._meters.bus[meter]
        if network.buses.origin.labels:
            return f"{name} at {ElementNames(network).place_of(scan, meter)}"
        if not scan.side[meter] or scan.kind[meter] in ("vm", "va"):
            return f"{name} at bus {network.buses.id[bus]}"
        ends = network.branch_ends if scan.element_type[meter] == "branch" else network.switch_ends
        far = ends[self._meters.element[meter]].sum() - bus
        return f"{name} from {network.buses.id[bus]} to {network.buses.id[far]}"

    def draw(self) -> Figure:
        sizes = np.abs(self.of_meter[self.largest])
        figure = new_figure(0.75 + 0.22 * sizes.size)
        axes, rows = figure.subplots(), np.arange(sizes.size)
        bars = axes.barh(rows, sizes, 0.7, color=np.where(sizes > self.limit, FAULT, CALM).tolist())
        axes.bar_label(bars, [fixed(size, 1) for size in sizes], padding=3, size=8.5)
        axes.set_yticks(rows, [label(name, 32) for name in self._meters.scan.id[self.largest]])
        axes.axvline(self.limit, color=SOFT, lw=1, ls="--", zorder=0)
        limit = f"limit {self.limit:.1f}"
        axes.annotate(limit, (self.limit, -0.8), (4, 0), textcoords="offset points", color=SOFT, size=8.5)
        axes.set(xlabel="Normalized residual, in standard deviations", ylim=(sizes.size - 0.4, -1.3))
        axes.set_xlim(0, 1.12 * max(sizes[0], self.limit))
        return figure


def _tip(size: float) -> str:
    return "no checked meter" if np.isnan(size) else f"largest normalized residual {size:.1f}"
