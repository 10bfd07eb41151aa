"""A result's tables are named columns, which become DataFrames or JSON records only on request."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, NDArray[Any]]


def frame(columns: Columns) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(columns, copy=True).infer_objects()


def records(columns: Columns) -> list[dict[str, Any]]:
    plain = [
        (
            np.where(np.isfinite(column), column, np.array(None)) if column.dtype.kind == "f" else column
        ).tolist()
        for column in columns.values()
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*plain, strict=True)]
