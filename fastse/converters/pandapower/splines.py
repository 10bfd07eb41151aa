"""Short-circuit voltages that follow the tap along a curve, as pandapower 2 stores them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.converters.pandapower.tables import Net
from fastse.converters.records import Records


def along_curves(net: Net, trafos: Records, name: str, owner: Indices, position: Floats) -> Floats:
    """A column such as vk_percent, read from its characteristic for the transformers that have one.

    It is given for each `owner` at that `position`. These begin with every transformer as it stands.
    """
    values, column = trafos.numbers(name)[owner], f"{name}_characteristic"
    if "tap_dependency_table" in trafos:  # pandapower then takes no notice of curves
        return values
    rows = trafos.flags("tap_dependent_impedance", False) & ~np.isnan(trafos.numbers(column, np.nan))
    if not rows.any():
        return values
    following, curves = trafos.select(rows), net["characteristic"]
    curve, position = np.full(len(trafos), -1), position.copy()
    curve[rows], position[np.flatnonzero(rows)] = (
        following.positions(column, curves),
        following.numbers("tap_pos"),
    )
    settings = np.flatnonzero(rows[owner])
    settings = settings[np.argsort(curve[owner[settings]], kind="stable")]
    used, first = np.unique(curve[owner[settings]], return_index=True)
    for row, own in zip(used, np.split(settings, first[1:]), strict=True):
        try:
            values[own] = _along(*net.described(curves.column("object")[row]), position[own])
        except (KeyError, NotImplementedError, TypeError, ValueError) as error:
            trafos.refuse(curve == row, f"its characteristic {curves.id[row]} cannot be read ({error})")
    trafos.refuse(~np.isfinite(values[: len(trafos)]), f"its {column} has no value at its tap_pos")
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
