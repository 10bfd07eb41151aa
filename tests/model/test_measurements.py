import numpy as np
import pytest

from fastse.base.errors import InputError
from fastse.model.measurements import Measurements


def two_rows(**changes):
    columns = {"kind": "p", "element_type": "bus", "element": [4, 5], "value": 1.0, "std_dev": 0.1}
    return Measurements(**columns | changes)


def test_words_and_units_get_one_spelling():
    scan = two_rows(kind=[" VM", "Q"], element_type="Branch", side=["From", "TO"], unit=["kv", ""])
    assert (scan.kind.tolist(), scan.side.tolist()) == (["vm", "q"], ["from", "to"])
    assert (scan.unit.tolist(), scan.id.tolist()) == (["kV", "Mvar"], [1, 2])


def test_exact_and_missing_rows_are_kept():
    assert two_rows(std_dev=[0, np.inf]).std_dev.tolist() == [0, np.inf]
    assert len(two_rows(value=[1, None], std_dev=[1, None])) == 2


def test_series_splits_in_order_of_time_and_may_repeat_ids():
    series = two_rows(id="m", value=[1, 2], time=["2026-01-02", "2026-01-01"])
    assert [scan.value.tolist() for scan in series.scans()] == [[2], [1]]
    assert series.scans()[0].origin.row(0) == "measurements row 2"
    assert [len(scan) for scan in two_rows().scans()] == [2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": ["p", "s"]}, "kind is 's', not one of vm, va, p, q, im, ia, ip, iq"),
        ({"element_type": ["bus", "line"]}, "element_type is 'line'"),
        ({"element_type": ["bus", "switch"]}, "side must be from or to"),
        ({"side": ["", "to"]}, "side must be empty at a bus"),
        ({"element": [4, None]}, "element is empty"),
        ({"value": [1, np.inf]}, "value is infinite"),
        ({"value": [1, "high"]}, "value is 'high', which is not a number"),
        ({"std_dev": [1, -2]}, r"std_dev is negative \(-2\)"),
        ({"std_dev": [1, np.nan]}, "std_dev is empty"),
        ({"unit": ["kW", "kV"]}, "unit 'kV' does not fit kind p"),
        ({"unit": ["mw", "mW"]}, "unit 'mW' does not fit"),
        ({"id": "m"}, "id m is already used"),
        ({"time": ["2026-01-01", "NaT"]}, "time is empty"),
        ({"time": ["2026-01-01", "noon"]}, "time is 'noon', which is not a time"),
    ],
)
def test_fault_names_its_row(changes, message):
    with pytest.raises(InputError, match=f"measurements row 2: {message}"):
        two_rows(**changes)
