"""Corrects what pypowsybl would silently skip or misread in a PSS/E case.

Before the import, `amend` rewrites such records in a form that pypowsybl reads correctly. After it,
`complete` adds what is still missing.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Texts
from fastse.base.ids import listing
from fastse.converters.powsybl.convert import Parts
from fastse.converters.powsybl.psse_tables import Case, Row
from fastse.converters.records import warn

# The section, the letters in pypowsybl's ids, and the field of the case's own id.
_APPLIANCES = (
    *(("load", "L", "loadid"), ("generator", "G", "machid")),
    *(("fixshunt", "SH", "shntid"), ("swshunt", "SwSH", "shntid")),
)
_IDLE_WINDINGS = {0: (1, 2, 3), 2: (2,), 3: (3,), 4: (1,)}  # by a transformer's status


def amend(case: Case) -> None:
    if case.ends_before:
        warn(f"{case.source}: the file ends without Q, before its {case.ends_before} data; is it cut short?")
    for load in case["load"]:
        _amend_load(load)
    for line in case["acline"]:
        if line.whole("jbus") < 0:  # which only marks the metered end
            line.edits["jbus"] = -line.whole("jbus")
    for shunt in case["swshunt"]:
        _hold_at_setting(shunt)
    case["acline"].extend(map(_as_branch, case["sysswd"]))
    case["sysswd"].clear()
    corrected = [_name(row) for row in case["transformer"] if any(row.whole(f"tab{k}") for k in "123")]
    if corrected:
        warn(
            f"{case.source}: transformer {listing(corrected, 5)}: impedance correction tables are not "
            "supported, so the impedance is that of the transformer's own record"
        )


def _name(branch: Row) -> str:
    buses = [str(branch.whole(name)) for name in ("ibus", "jbus", "kbus") if branch.whole(name)]
    return "-".join([*buses, branch.text("ckt", "1")])


def _amend_load(load: Row) -> None:
    if load.number("yq"):  # negative for an inductive load, and pypowsybl adds it to QL
        load.edits["yq"] = -load.number("yq")
    if load.whole("dgenm"):
        load.edits["pl"] = load.number("pl") - load.number("dgenp")
        load.edits["ql"] = load.number("ql") - load.number("dgenq")


def _hold_at_setting(shunt: Row) -> None:
    """Give the shunt one step of size BINIT. pypowsybl would round BINIT to the nearest step."""
    if setting := shunt.number("binit"):
        others = [f"{name}{k}" for name in "nb" for k in range(2, 9)]
        shunt.edits |= {name: 0 for name in others if shunt.number(name)} | {"s1": 1, "n1": 1, "b1": setting}


def _as_branch(switch: Row) -> Row:
    """Rewrite a system switching device as a branch. Its status 2 means stuck closed."""
    buses = {name: abs(switch.whole(name)) for name in ("ibus", "jbus")}
    series = {"rpu": 0.0, "xpu": switch.number("xpu", 1e-4), "stat": min(switch.whole("stat", 1), 1)}
    return Row(switch.where, (), [], buses | series | {"ckt": switch.text("ckt", "1"), "name": ""})


def complete(case: Case, parts: Parts) -> None:
    if case["subterm"]:
        _apply_statuses(case, parts)
    _add_skipped(case, parts)


def _apply_statuses(case: Case, parts: Parts) -> None:
    """Apply the records' statuses in substations, where pypowsybl looks only at the switches."""
    idle = [
        f"B{row.whole('ibus')}-{letters}{row.text(key, '1')}"
        for section, letters, key in _APPLIANCES
        for row in case[section]
        if not row.whole("stat", 1)
    ]
    idle += [f"L-{_name(row)}" for row in case["acline"] if not row.whole("stat", 1)]
    for row in case["transformer"]:
        legs = _IDLE_WINDINGS.get(row.whole("stat", 1), ())
        idle += [f"T-{_name(row)}:{k}" if row.whole("kbus") else f"T-{_name(row)}" for k in legs]
    # What an open switch has cut off stays in service, as that status may turn out wrong.
    terminals, levels = parts.model["terminals"], parts.model["voltage_levels"]
    has_switches = (levels.texts("topology_kind") == "NODE_BREAKER")[
        terminals.positions("voltage_level_id", levels)
    ]
    cut_off = _without_blanks(terminals.id[has_switches & ~terminals.flags("connected")])
    for table, ids in (
        (parts.appliances, parts.appliances.label),
        (parts.assembly.branches, parts.assembly.branches.id),
    ):
        names = _without_blanks(ids)
        elements = np.array([name.partition(":")[0] for name in names.tolist()], str)
        table.on &= ~np.isin(names, _without_blanks(idle)) | np.isin(elements, cut_off)


def _without_blanks(ids: ArrayLike) -> Texts:
    """The ids without the blanks that pad them in the file, which pypowsybl keeps."""
    return np.array([str(name).replace(" ", "") for name in np.asarray(ids).tolist()], str)


class _Skipped(NamedTuple):
    feature: str
    name: str
    bus: int
    terminal: str  # its type in the substation data
    drawn: complex = 0j


def _skipped(case: Case) -> Iterator[_Skipped]:
    for row in case["indmach"]:
        if row.whole("stat", 1):
            name = f"{row.whole('ibus')}-{row.text('imid', '1')}"
            yield _Skipped("induction machine", name, row.whole("ibus"), "I", row.number("pset"))
    for row in case["facts"]:
        if row.whole("jbus") and row.whole("mode", 1):
            sent = complex(row.number("pdes"), row.number("qdes"))
            for end, drawn in (("ibus", sent), ("jbus", -sent)):
                yield _Skipped("series FACTS device", row.text("name"), row.whole(end), "A", drawn)
    for row in case["ntermdcconv"]:
        yield _Skipped("multi-terminal DC line", row.text("name"), row.whole("ib"), "N")
    for row in case["gne"]:
        for k in range(1, min(row.whole("nterm", 1), 9) + 1):
            yield _Skipped("GNE device", row.text("name"), row.whole(f"bus{k}"), "")


def _add_skipped(case: Case, parts: Parts) -> None:
    """Add the unsupported devices as loads, so that their buses are not taken for zero injections."""
    if not (skipped := list(_skipped(case))):
        return
    levels = parts.model["voltage_levels"].id.astype(str)  # named after their buses, as VL4-7
    level = {int(bus): name for name in levels.tolist() for bus in re.findall(r"\d+", name)}
    node: dict[tuple[int, str], int] = {}
    for row in case["subterm"]:
        node[row.whole("ibus"), row.text("type")] = node[row.whole("ibus"), ""] = row.whole("inode")
    in_detail = [
        f"{level.get(one.bus)}_{node.get((one.bus, one.terminal), node.get((one.bus, '')))}"
        for one in skipped
    ]
    bus = parts.nodes.called([f"B{one.bus}" for one in skipped])
    bus = np.where(bus >= 0, bus, parts.nodes.called(in_detail))
    labels, drawn = np.array([f"{one.name}:{one.bus}" for one in skipped]), [one.drawn for one in skipped]
    parts.appliances.add_loads(labels[bus >= 0], bus[bus >= 0], np.array(drawn)[bus >= 0], True)

    names: dict[tuple[str, bool], dict[str, None]] = {}
    for one, found in zip(skipped, (bus >= 0).tolist(), strict=True):
        names.setdefault((one.feature, found), {})[one.name] = None
    for (feature, found), some in names.items():
        outcome = "an unknown injection stands for it at each bus" if found else "a bus of it is missing"
        warn(f"{case.source}: {feature} {listing(some, 5)}: not supported; {outcome}")
