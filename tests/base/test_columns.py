import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastse.base.columns import Coded
from fastse.base.errors import InputError
from fastse.base.ids import as_ids, describe_ids, listing, locate
from fastse.base.table import Origin
from fastse.model.network import Buses


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([7.0, 3.0], [7, 3]),
        (["7", " -3 "], [7, -3]),
        (["7", "007"], ["7", "007"]),
        (["1_0"], ["1_0"]),
        ([7, "S3"], ["7", "S3"]),
        ([7.0, None, np.nan], ["7", "", ""]),
        ([str(2**70)], [str(2**70)]),
    ],
)
def test_ids_are_integers_only_if_nothing_is_lost(labels, expected):
    assert as_ids(labels).tolist() == expected


labels = st.integers(-3, 12) | st.sampled_from(["a", "b", "007"])


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(labels, unique=True), st.lists(labels))
def test_locate_agrees_with_a_list_search(ids, wanted):
    assert locate(as_ids(ids), wanted).tolist() == [ids.index(one) if one in ids else -1 for one in wanted]


def test_locate_ignores_how_an_accent_is_stored():
    assert locate(as_ids(["Nord", "Su\N{COMBINING DIAERESIS}d"]), ["Süd", "Söd"]).tolist() == [1, -1]


def test_locate_takes_a_whole_number_with_a_point_unless_that_is_an_id():
    assert locate(as_ids(["7", "8", "8.0"]), ["7.0", "8.0", "7.5", "7.00"]).tolist() == [0, 2, -1, -1]


@pytest.mark.parametrize("colliding", [False, True])
def test_coded_column_has_each_text_once(monkeypatch, colliding):
    if colliding:
        monkeypatch.setattr("fastse.base.columns._hashes", lambda texts: np.zeros(texts.size, np.uint64))
    texts = ["ab", "ba", "", "ab", "ü", ""]
    coded = Coded.of(np.array(texts))
    assert (sorted(coded.labels), np.asarray(coded).tolist()) == (sorted(set(texts)), texts)


def test_wording_of_lists():
    assert listing(range(5), most=2) == "0, 1 and 3 more"
    assert describe_ids(as_ids([3, 1, 2])) == "it has 1 to 3"
    assert describe_ids(as_ids([7, 1000])) == "it has 7, 1000"
    assert describe_ids(as_ids([])) == "it has none"


def test_table_is_a_read_only_copy():
    loads = np.array([1.0, 2.0])
    buses = Buses([1, 2], load_mw=loads, base_kv=110)
    loads[0] = 9
    frame = buses.to_frame()
    frame.loc[0, "load_mw"] = 9
    assert buses.replace(load_mw=0).load_mw.tolist() == [0, 0]
    assert (buses.load_mw.tolist(), buses.base_kv.tolist()) == ([1, 2], [110, 110])
    with pytest.raises(ValueError, match="read-only"):
        buses.load_mw[0] = 9
    with pytest.raises(AttributeError, match="use replace"):
        buses.load_mw = loads


def test_selected_rows_remember_their_source():
    buses = Buses([5, 6, 7], origin=Origin("buses.csv", lines=np.array([2, 4, 9])))
    last = buses.select([False, True, True]).select([1])
    assert (last.id.tolist(), len(buses.select([]))) == ([7], 0)
    with pytest.raises(InputError, match=r"buses.csv row 3 \(line 9\): base_kv is negative"):
        last.replace(base_kv=-1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"load_mw": [1, 2]}, "equally long"),
        ({"load_mw": [1, "x", "y"]}, r"row 2: load_mw is 'x', which is not a number \(1 more"),
        ({"in_service": [1, 0, 2]}, "row 3: in_service must be 1 or 0"),
    ],
)
def test_faulty_column(columns, message):
    with pytest.raises(InputError, match=message):
        Buses([1, 2, 3], **columns)
