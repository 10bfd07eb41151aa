"""power-grid-model's validation cases, read in place from the folder that PGM_CASES names."""

import json
import os
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import fastse

FOLDER = Path(os.environ.get("PGM_CASES", "no such folder"))
CASES = sorted(path.parent.name for path in FOLDER.glob("*/input.json"))


@pytest.mark.skipif(not CASES, reason="PGM_CASES names no folder of power-grid-model's validation cases")
@pytest.mark.parametrize("name", CASES or [""])
def test_validation_case(name):
    data, expected, params = (
        json.loads((FOLDER / name / f"{part}.json").read_text()) for part in ("input", "sym_output", "params")
    )
    path = FOLDER / name / "input.json"
    result = fastse.estimate(fastse.read_network(path), fastse.read_measurements(path), tolerance=1e-10)
    # Where it fails for a link's tiny impedance, a switch has no such trouble.
    assert result.complete == (params.get("raises", {}).get("raises") != "NotObservableError")
    assert result.converged
    if name == "ill-conditioned-by-link-meshed":
        assert_allclose(result.measurements.residual, 0, atol=1e-3)

    tables = fastse.power_grid_model_results(result, data)
    atol = params["atol"]["default"] if isinstance(params["atol"], dict) else params["atol"]
    for kind in tables.keys() & expected["data"].keys():
        table = tables[kind].set_index("id")
        for attribute in table.columns.intersection(list(expected["data"][kind][0])):
            ids, wanted = zip(*((row["id"], row[attribute]) for row in expected["data"][kind]), strict=True)
            found = table[attribute][list(ids)].to_numpy(float)
            if attribute == "u_angle" and "va" not in fastse.read_measurements(path).kind:
                found = found + wanted[0] - found[0]  # the files give these from the source's inner voltage
            assert_allclose(found, wanted, rtol=params["rtol"], atol=atol, err_msg=f"{kind}.{attribute}")
