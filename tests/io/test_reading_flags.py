"""The flags that say how to read the tables."""

import json

import numpy as np

import fastse
from fastse.cli import main
from fastse.io import write_table


def test_wide_export_in_a_code_page_with_branches_by_their_buses(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    network = fastse.read_network("ieee14")
    scan = fastse.simulate(network, bad_data=["p_bus3"])
    scan = scan.replace(id=np.strings.add("São ", scan.id))
    pairs = np.array(
        [f"{a}-{b}" for a, b in zip(network.branches.from_bus, network.branches.to_bus, strict=True)]
    )
    element = np.where(scan.element_type == "branch", pairs[scan.element - 1], scan.element.astype(str))
    fastse.write_measurements(scan.replace(element=element, value=np.nan), "plan.csv")
    write_table(
        {"time": np.array(["01/02/2026"])} | dict(zip(scan.id, scan.value[:, None], strict=True)), "wide.csv"
    )
    (tmp_path / "wide.csv").write_bytes((tmp_path / "wide.csv").read_text("utf-8").encode("cp1252"))

    command = "diagnose ieee14 wide.csv --plan plan.csv --json"
    for needed in ("--encoding cp1252", "--date-order dmy"):
        assert main(command.split()) == 2
        assert needed.split()[0] in capsys.readouterr().err
        command += f" {needed}"
    assert main(command.split()) == 0
    assert [finding["element"] for finding in json.loads(capsys.readouterr().out)["findings"]] == [
        "São p_bus3"
    ]
