"""What a transformer's tap changer does, where it stands and at each of its other positions."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.converters.pandapower.splines import along_curves
from fastse.converters.pandapower.tables import Net
from fastse.converters.records import Records
from fastse.converters.tap_changers import Steps
from fastse.engine.grid import Values
from fastse.model.tap_steps import positions_between

_TABLE = "trafo_characteristic_table"


class TapChangers:
    """The changers that a table's columns name `tap` or `tap2`.

    Values are given for each *setting*: first every transformer as it stands, and then every position of
    each. Only a fault in the former is an error.
    """

    def __init__(self, net: Net, trafos: Records, name: str) -> None:
        self._net, self._trafos, self._name = net, trafos, name
        self.side = trafos.texts(f"{name}_side")
        self.tabulated = (
            trafos.flags("tap_dependency_table", False) & trafos.flags("in_service") & (name == "tap")
        )
        owner, position = positions_between(*self._limits())
        self.owner = np.append(np.arange(len(trafos)), owner)
        self._position = np.append(trafos.numbers(f"{name}_pos", np.nan), position)
        self._in_table = self.tabulated[self.owner]
        if self.tabulated.any():
            self._present = net.table_rows(trafos.select(self.tabulated), "tap_pos", _TABLE)
            curve = trafos.numbers("id_characteristic_table", np.nan)[self.owner]
            self._row = net.find_rows(_TABLE, curve[self._in_table], self._position[self._in_table])
        self.factor = self._factor()

    def _limits(self) -> tuple[Floats, Floats]:
        """A transformer that states none has those of its characteristic table."""
        trafos = self._trafos
        limits = np.array([trafos.numbers(f"{self._name}_{end}", np.nan) for end in ("min", "max")])
        if (unstated := self.tabulated & np.isnan(limits)).any() and len(self._net[_TABLE]):
            steps = self._net[_TABLE].numbers("step")
            limits = np.where(unstated, [[steps.min()], [steps.max()]], limits)
        return limits.min(0), limits.max(0)

    def _from_table(self, name: str, otherwise: Values) -> Values:
        """A column of the characteristic table for the transformers that follow one; NaN without a row."""
        values = otherwise.copy()
        if self.tabulated.any():
            self._present.numbers(name)  # refuses what is missing
            values[self._in_table] = np.append(self._net[_TABLE].numbers(name, np.nan), np.nan)[self._row]
        return values

    def _factor(self) -> Values:
        """What the changer multiplies its winding's voltage by."""
        trafos, name, owner = self._trafos, self._name, self.owner
        if f"{name}_changer_type" in trafos:
            kind = trafos.choices(
                f"{name}_changer_type", ("", "None", "nan", "Ratio", "Symmetrical", "Ideal", "Tabular")
            )
        else:  # since pandapower 3, a tap changer without a type does nothing
            older = self._net.version < (3, 0) or f"{name}_phase_shifter" in trafos
            kind = np.where(trafos.flags(f"{name}_phase_shifter", False), "Ideal", "Ratio" if older else "")
        steps = np.nan_to_num(self._position - trafos.numbers(f"{name}_neutral", np.nan)[owner])
        size = trafos.numbers(f"{name}_step_percent", 0.0) / 100
        angle = np.radians(trafos.numbers(f"{name}_step_degree", 0.0))
        trafos.refuse(
            (kind == "Ideal") & (size != 0) & (angle != 0) & ~self.tabulated & (self.side != ""),
            "an ideal phase shifter has a step in percent or in degrees, not both",
        )
        step = np.where(np.isin(kind, ("Ratio", "Symmetrical")), size * np.exp(1j * angle), 0)
        factor, ideal = 1 + steps * step[owner], (kind == "Ideal")[owner]
        turned, own = steps[ideal], owner[ideal]
        factor[ideal] = np.exp(1j * (turned * angle[own] + 2 * np.arcsin(turned * size[own] / 2)))
        if not self.tabulated.any():
            return factor
        ratio, shift = (self._from_table(column, steps) for column in ("voltage_ratio", "angle_deg"))
        return np.where(self._in_table, ratio * np.exp(1j * np.radians(shift)), factor)

    def leakage(self, side: str = "") -> Values:
        """The short-circuit impedance, in per unit of the rating."""
        trafos = self._trafos
        size, resistance = (
            self._from_table(name, along_curves(self._net, trafos, name, self.owner, self._position)) / 100
            for name in (f"vk{side}_percent", f"vkr{side}_percent")
        )
        impossible = self.now(np.abs(resistance) > np.abs(size)) & trafos.flags("in_service")
        trafos.refuse(impossible, f"vkr{side}_percent exceeds vk{side}_percent")
        return resistance + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - resistance**2, 0))

    def now(self, values: Values) -> Values:
        return values[: len(self._trafos)]

    def steps(self, branches: Indices, which: Flags, high: Values, low: Values, leakage: Values) -> Steps:
        """The steps of `which` changers. Only how the two voltages and the leakage change matters."""
        rows = len(self._trafos) + np.flatnonzero(which[self.owner[len(self._trafos) :]])
        owner = self.owner[rows]

        def change(values: Values) -> Values:
            moved, present = (np.broadcast_to(values, self.owner.shape)[each] for each in (rows, owner))
            return np.where(moved == present, 1, moved / present)

        rise_high, rise_low = change(np.abs(high)), change(np.abs(low))
        return Steps(
            branches[owner], self._position[rows], rise_high / rise_low, change(leakage) * rise_low**2
        )
