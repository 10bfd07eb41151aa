"""Taking in a scan."""

import numpy as np

from fastse_kernels.jit import Floats, Indices, kernel, unsigned


@kernel
def take_readings(values: Floats, floor: Floats, scale: Floats, row: Indices, target: Floats) -> bool:
    """Write each meter's value, in per unit, to its row of `target`.

    False unless the scan is ordinary: every value finite and above its `floor`, or NaN where that is NaN.
    """
    ordinary, rows = True, unsigned(row)
    for meter in range(values.size):
        value, read = values[meter], not np.isnan(floor[meter])
        ordinary &= (floor[meter] < value) & (value < np.inf) if read else np.isnan(value)
        target[rows[meter]] = value * scale[meter] if read else 0.0
    return ordinary
