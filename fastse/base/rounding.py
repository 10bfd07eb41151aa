"""Numbers as text, rounded to their precision."""

import numpy as np


def fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}" if np.isfinite(value) else "–"


def decimals_for(deviation: float) -> int:
    """The decimals that show two significant digits of this standard deviation."""
    return int(np.clip(1 - np.floor(np.log10(deviation)), 0, 8)) if 0 < deviation < np.inf else 3


def kilowatts(megawatts: float, digits: int = 3) -> str:
    """With at least so many significant digits."""
    return fixed(1e3 * megawatts, decimals_for(10 ** (5 - digits) * abs(megawatts)))


def plus_minus(size: float, size_std: float, unit: str) -> str:
    """Such as "17.2 ± 0.6 MW", rounded to the deviation."""
    if not 0 < size_std < np.inf:
        return f"{size:.4g} {unit}"
    decimals = max(0, -int(np.floor(np.log10(size_std / 3))))
    return f"{size:.{decimals}f} ± {size_std:.{decimals}f} {unit}"
