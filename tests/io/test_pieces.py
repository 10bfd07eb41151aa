"""A wide Parquet file, read by bands of columns. `tests/batch` reads series in pieces through the command."""

import errno
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from fastse import InputError, Measurements, write_measurements
from fastse.io.pieces import read_pieces

SCANS, METERS = 4000, 100
VALUES = np.random.default_rng(0).normal(size=(SCANS, METERS))
TIMES = np.datetime64("2026-01-01", "us") + np.arange(SCANS) * np.timedelta64(1, "m")


@pytest.fixture
def pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("fastse.io.pieces._PIECE_CELLS", 20_000)
    monkeypatch.setattr("fastse.io.tables.parquet._BAND_BYTES", 1)
    plan = Measurements("p", "bus", np.arange(METERS), value=np.nan, std_dev=1)
    write_measurements(plan, tmp_path / "plan.csv")
    frame = pd.DataFrame(VALUES, TIMES, plan.id.astype(str)).assign(remark="checked")
    frame.to_parquet(tmp_path / "wide.parquet")
    return read_pieces(tmp_path / "wide.parquet", plan=tmp_path / "plan.csv", encoding=None)


def test_rows_are_put_together_without_holding_the_file(pieces):
    before, held, read = pa.total_allocated_bytes(), [], []
    for piece in pieces:
        held.append(pa.total_allocated_bytes() - before)
        read.append((piece.value, piece.time))
    values, times = map(np.concatenate, zip(*read, strict=True))
    assert_array_equal(values, VALUES.ravel())
    assert_array_equal(times, TIMES.repeat(METERS))
    assert max(held) < VALUES.nbytes / 4


def test_a_full_disk_is_not_taken_for_damage(pieces, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.raises(InputError, match=r"wide\.parquet: .*temporary one, which failed.*TMPDIR"):
        next(pieces)
