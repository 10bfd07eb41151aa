"""The estimated voltages; in the DC model, the angles."""

import numpy as np
from matplotlib.figure import Figure

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.result_tables import Columns
from fastse.base.rounding import decimals_for, fixed
from fastse.engine.plan import Plan
from fastse.model.element_names import ElementNames
from fastse.report.maps import Colouring
from fastse.report.page import Listing
from fastse.report.style import CALM, graded, new_figure

_LISTED = 300


class Voltages:
    def __init__(self, buses: Columns, plan: Plan) -> None:
        self._columns, self._plan = buses, plan
        self.title = "Voltage angle, degrees" if plan.dc else "Voltage, pu"
        self.values: Floats = buses["va_deg" if plan.dc else "vm_pu"]
        self._names = ElementNames(plan.network)
        known = self._names.shown("bus", np.isfinite(self.values))
        self.known: Indices = known[np.argsort(self.values[known], kind="stable")]

    def colouring(self, shown: Flags) -> Colouring:
        """The scale spans the buses that are shown."""

        def tip(bus: int) -> str:
            if np.isnan(self.values[bus]):
                return str(self._columns["status"][bus])
            angle = f"{fixed(self._columns['va_deg'][bus], 2)}°"
            return angle if self._plan.dc else f"{self.values[bus]:.4f} pu at {angle}"

        return Colouring(
            self.title,
            graded(self.values[shown] if shown[self.known].any() else self.values, 0.005),
            self.values,
            tip,
            priority=-self.values,
        )

    def table(self) -> Listing:
        """Every bus or, in a large network, those with the lowest and the highest voltages."""
        buses, half = np.flatnonzero(self._names.own("bus")), _LISTED // 2
        folded = "Every bus" if buses.size <= _LISTED else f"The {half} lowest and the {half} highest"
        if buses.size > _LISTED:
            buses = np.delete(self.known, np.s_[half:-half])
        power = decimals_for(np.nanmax(np.abs(self._columns["p_mw"]), initial=0) / 100)
        shown = {
            ">pu": ("vm_pu", 4),
            ">± pu": ("vm_std_pu", 4),
            ">Degrees": ("va_deg", 2),
            ">± degrees": ("va_std_deg", 2),
        }
        shown |= {">MW in": ("p_mw", power), ">Mvar in": ("q_mvar", power)}
        shown = {heading: how for heading, how in shown.items() if np.isfinite(self._columns[how[0]]).any()}
        columns, status = self._columns | self._injections(), self._columns["status"]
        rows = [
            (self._names.short("bus", k), *(fixed(columns[n][k], d) for n, d in shown.values()), status[k])
            for k in buses
        ]
        return Listing(("Bus", *shown, "Status"), rows, folded=folded)

    def _injections(self) -> Columns:
        """Each bus's injection, including the appliances that a converter moved to inner buses behind it."""
        network, host, own = self._plan.network, self._names.host, self._names.own("bus")
        counted = own | ~flags(own.size, network.branch_ends)
        return {
            name: np.bincount(host[counted], self._columns[name][counted], own.size)
            for name in ("p_mw", "q_mvar")
        }

    def draw_histogram(self) -> Figure:
        figure = new_figure(2.3)
        axes, values = figure.subplots(), self.values[self.known]
        axes.hist(values, 60, range=(values[0] - 1e-3, values[-1] + 1e-3), color=CALM, rwidth=0.88)
        axes.set(xlabel=self.title, ylabel="Buses")
        axes.grid(axis="y")
        return figure
