"""Short-circuit voltages that follow the tap along a curve, as pandapower 2 stores them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastse.base.columns import Floats
from fastse.converters.pandapower.tables import Net
from fastse.converters.records import Records


def at_tap_position(net: Net, trafos: Records, name: str) -> Floats:
    """A column such as vk_percent, read from its characteristic for the transformers that have one."""
    values, column = trafos.numbers(name), f"{name}_characteristic"
    if "tap_dependency_table" in trafos:  # pandapower then takes no notice of curves
        return values
    rows = trafos.flags("tap_dependent_impedance", False) & ~np.isnan(trafos.numbers(column, np.nan))
    if not rows.any():
        return values
    following, curves = trafos.select(rows), net["characteristic"]
    curve, position = following.positions(column, curves), following.numbers("tap_pos")
    found = np.empty(position.size)
    for row in np.unique(curve):
        try:
            found[curve == row] = _along(*net.described(curves.column("object")[row]), position[curve == row])
        except (KeyError, NotImplementedError, TypeError, ValueError) as error:
            following.refuse(curve == row, f"its characteristic {curves.id[row]} cannot be read ({error})")
    following.refuse(~np.isfinite(found), f"its {column} has no value at its tap_pos")
    values[rows] = found
    return values


def _along(kind: str, curve: Mapping[str, Any], position: Floats) -> Floats:
    from scipy.interpolate import PchipInterpolator, interp1d

    if kind not in ("Characteristic", "SplineCharacteristic"):
        raise NotImplementedError(f"a {kind} is not supported")
    x, y = (np.array(curve[name], float) for name in ("x_vals", "y_vals"))
    if kind == "Characteristic":
        return np.interp(position, x, y)
    if curve.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(x, y)(position)
    settings = curve.get("kwargs", curve)  # older nets have them as attributes
    beyond = settings.get("fill_value", "extrapolate")
    beyond = tuple(beyond) if isinstance(beyond, list) else beyond
    return interp1d(x, y, settings.get("kind", "quadratic"), bounds_error=False, fill_value=beyond)(position)
