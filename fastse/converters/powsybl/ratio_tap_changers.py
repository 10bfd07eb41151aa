"""The steps of ratio tap changers, to which pypowsybl's importers reduce every format's changers."""

import numpy as np

from fastse.base.columns import Texts
from fastse.base.ids import Ids, as_ids, locate
from fastse.converters.assembly import Assembly
from fastse.converters.powsybl.tables import Model
from fastse.converters.tap_changers import Steps

_LEGS = {"": "", "ONE": ":1", "TWO": ":2", "THREE": ":3"}


def add_steps(model: Model, assembly: Assembly) -> None:
    """A step multiplies rho, and changes r and x by a percentage."""
    changers = model["ratio_tap_changers"]
    if not len(changers):
        return
    frame = model.network.get_ratio_tap_changer_steps(attributes=["side", "rho", "r", "x"])
    side, sides = frame["side"].factorize()
    changer, position = frame.index.codes[0].astype(int) * sides.size + side, frame.index.get_level_values(1)
    order = np.lexsort((position, changer))  # the frame has them in no fixed order
    _, first, changer = np.unique(changer[order], return_index=True, return_inverse=True)
    position, rho = position.to_numpy(float)[order], frame["rho"].to_numpy()[order]
    r, x = (100 + frame[name].to_numpy()[order] for name in "rx")

    lowest = frame.iloc[order[first]]
    names = _branch_ids(as_ids(lowest.index.get_level_values(0).to_numpy()), lowest["side"].to_numpy())
    setting = changers.numbers("tap")[locate(_branch_ids(changers.id, changers.texts("side")), names)]
    present = (first + (setting - position[first]).astype(int))[changer]
    branch = locate(assembly.branches.id, names)[changer]
    impedance = assembly.branches.impedance[branch]
    moved = impedance.real * r / r[present] + 1j * impedance.imag * x / x[present]
    assembly.add_steps(Steps(branch, position, rho[present] / rho, moved / impedance))


def _branch_ids(transformers: Ids, sides: Texts) -> Texts:
    return transformers.astype(str) + np.array([_LEGS[side] for side in sides.tolist()])
