"""The taps and shunt steps that a load flow's controls have reached.

PowSyBl keeps these apart from the positions that were set, and its tables of parameters use only the latter.
"""

import copy

import numpy as np

from fastse.converters.powsybl.tables import Model

# The table, its column that says whether the control is on, and its columns of set and of solved positions.
_CONTROLS = (
    ("ratio_tap_changers", "regulating", "tap", "solved_tap_position"),
    ("phase_tap_changers", "regulating", "tap", "solved_tap_position"),
    ("shunt_compensators", "voltage_regulation_on", "section_count", "solved_section_count"),
)
_WINDINGS = {"ONE": 1, "TWO": 2, "THREE": 3}


def as_solved(model: Model) -> Model:
    """The model itself, or a copy with the positions that belong to its stored voltages and flows."""
    solved = model
    for kind, control, setting, outcome in _CONTROLS:
        table = model[kind]
        position = table.numbers(outcome, table.numbers(setting, 0))
        moved = table.flags(control, False) & (position != table.numbers(setting, 0))
        table.warn(
            moved,
            f"read at the {outcome} of the last load flow; to use the {setting}, run one without controls",
        )
        if moved.any() and solved is model:
            solved = Model(model.name, copy.deepcopy(model.network))
        windings = table.texts("side")  # which only the changer of a three-winding transformer has
        for winding in np.unique(windings[moved]).tolist():
            rows, owner, column = moved & (windings == winding), kind, setting
            if winding:
                owner, column = "3_windings_transformers", f"{kind[:5]}_tap_position{_WINDINGS[winding]}"
            update = getattr(solved.network, f"update_{owner}")
            update(id=table.id.astype(str)[rows].tolist(), **{column: position[rows].astype(int)})
    return solved
