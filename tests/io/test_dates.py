"""The spellings of dates, against `strftime`."""

from datetime import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastse import InputError, read_measurements
from tests.io.helpers import seeded

METER = {"kind": "vm", "element_type": "bus", "element": 1, "value": 1.0, "std_dev": 0.1}
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y"]
DATES += ["%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y"]


def times(*cells, date_order=None, **columns):
    frame = pd.DataFrame(METER | {"time": cells} | columns)
    return read_measurements(frame, date_order=date_order).time.tolist()


@seeded
@given(
    moments=st.lists(st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=3),
    date=st.sampled_from(DATES),
    clock=st.sampled_from([" %H:%M:%S.%f", "T%H:%M:%S,%f", ", %I:%M:%S.%f %p", " %H:%M:%S.%f UTC"]),
)
def test_any_spelling_reads_back_or_is_called_ambiguous(moments, date, clock):
    cells = [f"{moment:{date}{clock}}" for moment in moments]
    order = "mdy" if date.startswith("%m") else "dmy"
    assert times(*cells, date_order=order) == moments
    if date[:3] in ("%d/", "%m/", "%d-") and "%b" not in date and all(m.day <= 12 for m in moments):
        if any(moment.day != moment.month for moment in moments):
            with pytest.raises(InputError, match="ambiguous"):
                times(*cells)
    else:
        assert times(*cells) == moments


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("1/31/2026 2:30 PM", "2026-01-31 14:30"),
        ("1/31/2026 12:05 a.m.", "2026-01-31 00:05"),
        ("31.01.2026 24:00", "2026-02-01 00:00"),
        ("01.02.2026", "2026-02-01"),
        ("31st Jan 2026 14:30 GMT+1", "2026-01-31 13:30"),
        ("2026-1-31 4:30 -05:30", "2026-01-31 10:00"),
        ("2026-01-31 02:30:00.000000 PM +01:00", "2026-01-31 13:30"),
        ("20260131143000", "2026-01-31 14:30"),
        ("46053.60417", "2026-01-31 14:30"),
        (1769869800, "2026-01-31 14:30"),
        ("1701011200000", "2023-11-26 15:06:40"),
    ],
)
def test_spelling(cell, expected):
    assert times(cell) == [datetime.fromisoformat(expected)]


def test_one_date_settles_the_order_for_its_column():
    assert times("01/02/2026", "13/02/2026") == [datetime(2026, 2, 1), datetime(2026, 2, 13)]
    assert times("01/02/2026", "02/13/2026") == [datetime(2026, 1, 2), datetime(2026, 2, 13)]


def test_date_and_time_in_two_columns():
    expected = [datetime(2026, 1, 31, 23, 45), datetime(2026, 2, 1)]
    assert times("23:45", "00:00", date=["31/01/2026", "01/02/2026"]) == expected
    assert times("23:45", "00:00", date=pd.to_datetime(["2026-01-31", "2026-02-01"])) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2026", "01/02/2026"], r"row 2: .*ambiguous: 2026-02-01 \(dmy, day first\) or 2026-01-02"),
        (["31/01/26"], "ambiguous: 2026-01-31 .* or 2031-01-26"),
        (["13/01/2026", "14/01/2026", "01/15/2026"], "row 3: .*cannot have the day first"),
        (["30/02/2026"], "not a date"),
        (["31/01/2026 13:00 PM"], "not a date"),
        (["31/01/2026 13:00 CET"], "not a date"),
        (["14:30"], "not a date"),
        (["17"], "not a date"),
    ],
)
def test_refusal(cells, message):
    with pytest.raises(InputError, match=message):
        times(*cells)
