"""A calibration as a file: JSON, with one list a column."""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from fastse.base.errors import InputError
from fastse.engine import options
from fastse.io.documents import parse_json
from fastse.io.files import FilePath, as_path, atomic_path, decoding, read_text
from fastse.model.calibration import Calibration, columns_of

FORMAT, VERSION = "fastse-calibration", 1
_TYPES = {"id": (str,), "place": (str,), "failed": (bool,)}
_NUMBER = (float, int, type(None))


def save_calibration(calibration: Calibration | None, path: FilePath) -> None:
    """Write a `.json` file that `read_calibration` reads back exactly."""
    if calibration is None:
        raise InputError("there is no calibration to save; only the diagnosis of a series has one")
    options.require(calibration, Calibration)
    if as_path(path).suffix.lower() != ".json":
        raise InputError(f"{path}: a calibration is saved as a .json file")
    meters = {
        name: [None if v != v else v for v in column.tolist()]
        for name, column in columns_of(calibration).items()
    }
    with atomic_path(path) as scratch:
        scratch.write_text(
            json.dumps({"format": FORMAT, "version": VERSION, "meters": meters}) + "\n", encoding="utf-8"
        )


def read_calibration(path: FilePath) -> Calibration:
    text = read_text(path := as_path(path))
    if "\N{REPLACEMENT CHARACTER}" in text:  # a garbled id would leave its meter uncorrected
        raise InputError(f"{path}: the text is not valid UTF-8; save it in that encoding")
    with decoding(path, "JSON"):
        document = parse_json(path, text)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path}: not a calibration; fastse diagnose --calibration-out writes one")
    if document.get("version") != VERSION:
        raise InputError(
            f"{path}: version {document.get('version')!r} cannot be read; this fastse reads version {VERSION}"
        )
    meters = document.get("meters")
    columns: dict[str, Any] = {}
    for name in (field.name for field in fields(Calibration)):
        values, kinds = meters.get(name) if isinstance(meters, dict) else None, _TYPES.get(name, _NUMBER)
        if not isinstance(values, list) or len(values) != len(columns.get("id", values)):
            raise InputError(f"{path}: meters must have a list {name}, with one value a meter")
        if wrong := [row for row, value in enumerate(values, 1) if type(value) not in kinds]:
            raise InputError(f"{path} meter {wrong[0]}: {name} cannot be {values[wrong[0] - 1]!r}")
        columns[name] = np.array(values, kinds[0])
    calibration = Calibration(**columns)
    sound = (calibration.gain > 0) & (calibration.std_factor > 0)
    sound &= np.isfinite(calibration.gain + calibration.std_factor + calibration.phase_error_deg)
    if wrong := np.flatnonzero(~sound & ~calibration.failed).tolist():
        raise InputError(
            f"{path} meter {wrong[0] + 1}: gain and std_factor must be positive, and phase_error_deg a number"
        )
    return calibration
