"""MATPOWER cases, from `.m` and `.mat` files."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.base.errors import InputError
from fastse.base.ids import Ids, listing
from fastse.base.table import Origin, concatenated
from fastse.io import limits
from fastse.io.files import decoding, read_bytes, read_text
from fastse.io.matlab.binary import read_variables
from fastse.io.matlab.matpower_columns import BRANCH, BUS, BUS_TYPES, DCLINE, GEN
from fastse.io.matlab.script import Outputs, read_script
from fastse.io.matlab.tokens import MatlabError
from fastse.model.network import Branches, Buses, Generators, Network


def read_m(path: Path) -> Network:
    try:
        return _network(_find_case(_by_position(read_script(read_text(path))), path), path)
    except MatlabError as error:
        raise InputError(
            f"{path} {error}. If the case runs in MATLAB, store it with savecase and read that file"
        ) from None


def read_mat(path: Path) -> Network:
    return from_mat(path, read_bytes(path, limits.CASE_BYTES))


def from_mat(path: Path, content: bytes) -> Network:
    limits.require(path, len(content), limits.CASE_BYTES, "bytes")
    if content.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path}: Octave's own formats are not supported; save it again with '-v7'")
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path}: MAT-files of version 7.3 are not supported; save it again with '-v7'")
    with decoding(path, "a MAT-file"):
        if 0 in content[:4]:  # version 4, which SciPy reads in plain Python
            from scipy.io import loadmat

            variables = loadmat(io.BytesIO(content))
        else:
            variables = read_variables(path, content)
    return _network(_find_case(variables, path), path)


def _by_position(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """A function of version 1 returns the matrices in a fixed order, under any names."""
    names = ("baseMVA", "bus", "gen", "branch")
    if isinstance(variables, Outputs) and len(variables) >= len(names) and not set(names) <= set(variables):
        return dict(zip(names, variables.values(), strict=False)) if "mpc" not in variables else variables
    return variables


def _find_case(variables: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    """The struct `mpc`, or else the only struct with buses, or else the variables themselves."""
    structs = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" in variables or len(variables) == 1:
        case = variables.get("mpc", next(iter(variables.values())))
        if isinstance(case, MatlabError):
            raise case
        if isinstance(case, dict):
            return case
    if len(structs) > 1:
        raise InputError(f"{path}: there are several cases ({listing(structs)}); name one of them mpc")
    return dict(variables[structs[0]]) if structs else variables


def _matrix(case: Mapping[str, Any], name: str, path: Path) -> Floats:
    if name not in case:
        raise InputError(f"{path}: '{name}' is missing; a MATPOWER case has baseMVA, bus, gen and branch")
    value = case[name]
    if isinstance(value, MatlabError):
        raise value
    if not isinstance(value, np.ndarray) or value.ndim != 2 or value.dtype.kind not in "biuf":
        raise InputError(f"{path}: '{name}' is not a matrix of real numbers")
    return value.astype(float)


class _CaseTable:
    """One of the case's matrices, with its columns by name."""

    def __init__(self, case: Mapping[str, Any], name: str, columns: dict[str, int], last: str, path: Path):
        values, needed = _matrix(case, name, path), columns[last]
        if values.size and values.shape[1] < needed:
            raise InputError(f"{path}: '{name}' has {values.shape[1]} columns, but needs at least {needed}")
        self._values = values if values.size else np.empty((0, needed))
        self._columns = columns
        self.origin = Origin(f"{path} {name}")

    def __getitem__(self, column: str) -> Floats:
        return self._values[:, self._columns[column] - 1]

    def require(self, column: str, valid: Flags, expected: str) -> Floats:
        if not valid.all():
            row = int(valid.argmin())
            raise InputError(
                f"{self.origin.row(row)}: {column} must be {expected}, not {self[column][row]:g}"
            )
        return self[column]

    def finite(self, column: str) -> Floats:
        return self.require(column, np.isfinite(self[column]), "a finite number")

    def bus_numbers(self, column: str) -> Ids:
        whole = (self[column] == np.round(self[column])) & (np.abs(self[column]) <= 2**53)
        return self.require(column, whole, "a whole number").astype(np.int64)


def _network(case: Mapping[str, Any], path: Path) -> Network:
    bus = _CaseTable(case, "bus", BUS, "BASE_KV", path)
    gen = _CaseTable(case, "gen", GEN, "GEN_STATUS", path)
    branch = _CaseTable(case, "branch", BRANCH, "BR_STATUS", path)
    base_mva = _matrix(case, "baseMVA", path)
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{path}: baseMVA must be one positive number")
    if "bus3p" in case and _matrix(case, "bus3p", path).size:
        raise InputError(f"{path}: three-phase buses (bus3p) are not supported")
    if not bus["BUS_I"].size:
        raise InputError(f"{path}: there are no buses")
    network = Network(
        _buses(bus), _branches(branch), _generators(gen, bus), base_mva=base_mva.item(), name=path.stem
    )
    if "dcline" in case:
        return _with_dc_terminals(network, _CaseTable(case, "dcline", DCLINE, "LOSS1", path))
    return network


def _buses(bus: _CaseTable) -> Buses:
    bus_type = bus.require("BUS_TYPE", np.isin(bus["BUS_TYPE"], list(BUS_TYPES.values())), "1, 2, 3 or 4")
    reference = bus_type == BUS_TYPES["REF"]
    return Buses(
        bus.bus_numbers("BUS_I"),
        base_kv=bus["BASE_KV"],
        load_mw=bus["PD"],
        load_mvar=bus["QD"],
        shunt_mw=bus["GS"],
        shunt_mvar=bus["BS"],
        reference=reference,
        in_service=bus_type != BUS_TYPES["NONE"],
        vm_pu=bus["VM"],
        va_deg=np.where(reference & np.isnan(bus["VA"]), 0.0, bus["VA"]),
        origin=bus.origin,
    )


def _branches(branch: _CaseTable) -> Branches:
    """A negative ratio is read as a positive one with a phase shift of 180°."""
    return Branches(
        branch.bus_numbers("F_BUS"),
        branch.bus_numbers("T_BUS"),
        r_pu=branch["BR_R"],
        x_pu=branch["BR_X"],
        b_pu=branch["BR_B"],
        tap=np.where(branch["TAP"] == 0, 1.0, np.abs(branch["TAP"])),
        shift_deg=branch["SHIFT"] + 180 * (branch["TAP"] < 0),
        in_service=branch.finite("BR_STATUS") > 0,
        origin=branch.origin,
    )


def _generators(gen: _CaseTable, bus: _CaseTable) -> Generators:
    regulated = bus["BUS_I"][np.isin(bus["BUS_TYPE"], (BUS_TYPES["PV"], BUS_TYPES["REF"]))]
    holds_voltage = np.isin(gen["GEN_BUS"], regulated) & (gen["VG"] > 0)
    return Generators(
        gen.bus_numbers("GEN_BUS"),
        p_mw=gen["PG"],
        q_mvar=gen["QG"],
        vm_pu=np.where(holds_voltage, gen["VG"], np.nan),
        in_service=gen.finite("GEN_STATUS") > 0,
        origin=gen.origin,
    )


def _with_dc_terminals(network: Network, line: _CaseTable) -> Network:
    """Append a generator for each end of a DC line in service: all from ends, then all to ends."""
    rows = np.flatnonzero(line.finite("BR_STATUS") > 0)

    def ends(at_from: Any, at_to: Any) -> Any:
        return np.concatenate([at_from[rows], at_to[rows]])

    sent = line.finite("PF")
    set_points = ends(line["VF"], line["VT"])
    terminals = Generators(
        ends(line.bus_numbers("F_BUS"), line.bus_numbers("T_BUS")),
        p_mw=ends(-sent, sent - (line.finite("LOSS0") + line.finite("LOSS1") * sent)),
        q_mvar=ends(line["QF"], line["QT"]),
        vm_pu=np.where(set_points > 0, set_points, np.nan),
        origin=Origin(line.origin.name, rows=np.tile(rows + 1, 2)),
    )
    network.replace(generators=terminals)  # so that an unknown bus is blamed on its dcline row
    return network.replace(generators=concatenated(network.generators, terminals))
