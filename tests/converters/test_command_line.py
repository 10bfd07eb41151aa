import json

import pandapower as pp
import pytest

from fastse.cli import main
from tests.converters.pandapower_nets import net_named, power_meters, set_meters, voltmeters


def test_one_file_is_the_network_and_the_scan(tmp_path, capsys):
    net, path = net_named("cigre_hv"), str(tmp_path / "net.json")
    pp.to_json(set_meters(net, voltmeters(net) + power_meters(net, "bus", 1.0)), path)
    assert main(["estimate", path, path, "--json"]) == 0
    printed = capsys.readouterr()
    voltages = {bus["id"]: bus["vm_pu"] for bus in json.loads(printed.out)["buses"]}
    assert [voltages[bus] for bus in net.bus.index] == pytest.approx(net.res_bus.vm_pu.tolist())
    assert f"fastse: {path}: the P and Q measured at buses" in printed.err
