import pickle

import numpy as np
import pytest

from fastse.base.errors import InputError
from fastse.model.measurements import Measurements, rows_with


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


def test_tap_has_no_side_and_is_a_ratio_or_a_position():
    scan = two_rows(kind="Tap", element_type="branch", side=["", "hv"], unit=["Ratio", "position"])
    assert (scan.side.tolist(), scan.unit.tolist()) == (["", ""], ["pu", "position"])
    assert two_rows(kind="tap", element_type="branch").unit.tolist() == ["pu", "pu"]


def test_quality_gets_one_spelling():
    assert two_rows().quality.tolist() == two_rows(quality=[None, "GOOD"]).quality.tolist() == ["good"] * 2
    assert rows_with(two_rows(quality=["", " Suspect"]), "quality", "suspect").tolist() == [False, True]


def test_bad_reading_is_hidden_but_not_lost():
    scan = two_rows(value=[1, 2], std_dev=[1, -9], quality=["", "Bad"])
    for copy in (scan, scan.select([0, 1]), scan.replace(group="a"), scan.scans()[0]):
        assert np.isnan([copy.value[1], copy.std_dev[1]]).all()
        assert copy.to_frame()[["value", "std_dev"]].to_numpy().tolist() == [[1, 1], [2, -9]]
    assert scan.replace(quality="", std_dev=1).value.tolist() == [1, 2]
    assert two_rows(value=[1, "junk"], std_dev=["1", "?"], quality=["", "bad"]).value[0] == 1


def test_pickle_from_before_quality_opens():
    scan = two_rows()
    del vars(scan)["quality"]
    assert pickle.loads(pickle.dumps(scan)).select([1]).quality.tolist() == ["good"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": ["p", "s"]}, "kind is 's', not one of vm, va, p, q, im, ia, ip, iq, tap"),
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
        ({"kind": ["p", "tap"]}, "a tap is read only on a branch"),
        ({"unit": ["", "ratio"]}, "unit 'ratio' does not fit kind p"),
        ({"quality": ["", "Fair"]}, "quality is 'Fair', not one of good, suspect, bad"),
        ({"id": "m"}, "id m is already used"),
        ({"time": ["2026-01-01", "NaT"]}, "time is empty"),
        ({"time": ["2026-01-01", "noon"]}, "time is 'noon', which is not a time"),
    ],
)
def test_fault_names_its_row(changes, message):
    with pytest.raises(InputError, match=f"measurements row 2: {message}"):
        two_rows(**changes)
