"""A changer that is moved in the converted network must act like one that is moved in the source."""

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl.network as powsybl
import pytest
from numpy.testing import assert_allclose
from pandapower.control import SplineCharacteristic

import fastse
from fastse import from_pandapower, from_power_grid_model, from_pypowsybl
from fastse.base.ids import locate
from fastse.model.taps import position_at, tap_at, with_taps
from tests.converters import pgm_data
from tests.converters.test_psse import raw
from tests.io.helpers import assert_same_table, write
from tests.references.dense import Equations


def changers(network):
    """Each changer's side and positions, by its branch."""
    steps = network.tap_steps.to_frame().groupby("branch")
    return {branch: (rows.side.iloc[0], rows.position.tolist()) for branch, rows in steps}


def between(lowest, highest):
    return list(range(lowest, highest + 1))


def admittances(network, kept=None):
    """With `kept`, as those first buses see them."""
    y = Equations(network).y_bus
    if kept is None:
        return y
    return y[:kept, :kept] - y[:kept, kept:] @ np.linalg.solve(y[kept:, kept:], y[kept:, :kept])


def assert_moves_alike(network, branch, converted_at, *, kept=None, only_ratio=False):
    k = locate(network.branches.id, [branch])
    for position in changers(network)[branch][1]:
        expected, moved = converted_at(int(position)), with_taps(network, k, tap_at(network, k, position))
        assert position_at(expected, k, expected.branches.tap[k]) == pytest.approx(position)
        if only_ratio:
            assert_allclose(moved.branches.tap, expected.branches.tap, rtol=1e-12)
        else:
            assert_allclose(admittances(moved, kept), admittances(expected, kept), rtol=1e-9, atol=1e-9)


CHANGER = {"pos": 2, "neutral": 1, "min": 0, "max": 3, "step_percent": 1.5, "changer_type": "Ratio"}


def changer(side, name="tap", **changes):
    return {f"{name}_{key}": value for key, value in (CHANGER | {"side": side} | changes).items()}


@pytest.fixture(scope="module")
def bare_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0)
    for _ in range(2):  # the first of each has no changer
        pp.create_transformer_from_parameters(net, 0, 1, 25, 112, 20.5, 0.4, 11, 20, 0.3, 150)
        pp.create_transformer3w_from_parameters(
            net, 0, 1, 2, 110, 21, 10.2, 40, 25, 15, 10.1, 9.0, 12.5, 0.3, 0.25, 0.35, 30, 0.5
        )
    return net


@pytest.fixture
def net_with(bare_net):
    def build(kind, columns):
        net = pp.pandapowerNet(dict(bare_net) | {kind: bare_net[kind].copy()})
        for name, value in columns.items():
            net[kind][name] = [net[kind].get(name, [None])[0], value]
        return net

    return build


def check_pandapower(net, branch, side, positions, column="tap_pos", **options):
    def converted_at(position):
        net[branch.partition(":")[0]].loc[1, column] = position
        return from_pandapower(net)[0]

    network = from_pandapower(net)[0]
    assert changers(network) == {branch: (side, positions)}
    assert_moves_alike(network, branch, converted_at, **options)


@pytest.mark.parametrize(("winding", "side"), [("hv", "from"), ("lv", "to")])
def test_pandapower_two_windings(net_with, winding, side):
    check_pandapower(net_with("trafo", changer(winding)), "trafo:1", side, between(0, 3))


@pytest.mark.parametrize(
    ("winding", "inside", "side"),
    [
        *[("hv", False, "from"), ("mv", False, "to"), ("lv", False, "to")],
        *[("hv", True, "to"), ("mv", True, "from"), ("lv", True, "from")],
    ],
)
def test_pandapower_three_windings(net_with, winding, inside, side):
    net = net_with("trafo3w", changer(winding, at_star_point=inside, step_degree=0))
    check_pandapower(net, f"trafo3w:1:{winding}", side, between(0, 3))


def test_pandapower_second_changer_counts_only_if_the_first_has_no_steps(net_with):
    second = changer("lv", "tap2", max=2)
    check_pandapower(net_with("trafo", changer("hv") | second), "trafo:1", "from", between(0, 3))
    net = net_with("trafo", changer("hv", changer_type="Ideal") | second)
    check_pandapower(net, "trafo:1", "to", between(0, 2), "tap2_pos")


def test_pandapower_changer_that_also_shifts_keeps_its_ratios(net_with):
    net = net_with("trafo", changer("lv", step_degree=60))
    check_pandapower(net, "trafo:1", "to", between(0, 3), only_ratio=True)


RATIOS = np.array([0.95, 0.99, 1.0, 1.03, 1.04])


def tabulated(net_with, power, **changes):
    """Its short-circuit voltages follow this power of the ratio."""
    net = net_with("trafo", changer("hv", changer_type="Tabular", dependency_table=True, **changes))
    net.trafo["id_characteristic_table"] = 7
    columns = {"id_characteristic": 7, "step": between(0, 4), "voltage_ratio": RATIOS, "angle_deg": 0.0}
    table = pd.DataFrame(columns | {"vk_percent": 11 * RATIOS**power, "vkr_percent": 0.4 * RATIOS**power})
    net["trafo_characteristic_table"] = pd.concat([table[::-1], table.assign(id_characteristic=3, step=9)])
    return net


def test_pandapower_table_within_the_limits_or_whole_without_them(net_with):
    check_pandapower(tabulated(net_with, 0, min=-1), "trafo:1", "from", between(0, 3))
    check_pandapower(tabulated(net_with, 0, min=np.nan, max=np.nan), "trafo:1", "from", between(0, 4))


@pytest.mark.parametrize(("power", "side"), [(1, "from"), (-0.8, "from"), (-1.2, "to")])
def test_pandapower_table_of_impedances_gives_the_closer_side(net_with, power, side):
    check_pandapower(tabulated(net_with, power), "trafo:1", side, between(0, 3), only_ratio=True)


def test_pandapower_curve_of_impedances_gives_the_closer_side(net_with):
    net = net_with("trafo", changer("hv", dependent_impedance=True))
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo["vk_percent_characteristic"] = SplineCharacteristic(net, [-1, 1, 3], [11.7, 11, 10.4]).index
    check_pandapower(net, "trafo:1", "to", between(0, 3), only_ratio=True)


def test_pandapower_faults_at_other_positions_do_not_stop_a_conversion(net_with):
    net = tabulated(net_with, 0)
    table = net.trafo_characteristic_table
    table.loc[table.step == 0, "voltage_ratio"], table.loc[table.step == 1, "vk_percent"] = np.nan, np.nan
    assert changers(from_pandapower(net)[0]) == {"trafo:1": ("from", [1, 2, 3])}


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("trafo", {"changer_type": "Ideal"}),
        ("trafo", {"changer_type": None}),
        ("trafo", {"step_degree": 90}),
        ("trafo", {"step_percent": 0}),
        ("trafo", {"min": np.nan}),
        ("trafo", {"min": 2, "max": 2}),
        ("trafo", {"max": 1e12}),
        ("trafo", {"max": np.inf}),
        ("trafo3w", {"at_star_point": True}),  # which pandapower ignores without a step in degrees
    ],
    ids=str,
)
def test_pandapower_changers_without_steps(net_with, kind, changes):
    assert not len(from_pandapower(net_with(kind, changer("hv", **changes)))[0].tap_steps)


def test_pandapower_file(tmp_path, net_with):
    net = net_with("trafo", changer("lv"))
    pp.to_json(net, str(tmp_path / "net.json"))
    steps = fastse.read_network(tmp_path / "net.json").tap_steps
    assert len(steps) == 4
    assert_same_table(steps, from_pandapower(net)[0].tap_steps)


def pgm_transformers(even):
    data = pgm_data.everything()
    pairs, triples = data["transformer"], data["three_winding_transformer"]
    triples["status_2"] = 1
    if even:
        pairs["uk_min"] = pairs["uk_max"] = pairs["pk_max"] = triples["uk_12_max"] = np.nan
    pairs["tap_min"], pairs["tap_max"], triples["tap_min"], triples["tap_max"] = (
        [-1, 1, -2],
        [3, -2, 1],
        -1,
        2,
    )
    return {kind: data[kind] for kind in ("node", "source", "transformer", "three_winding_transformer")}


def pgm_at(data, kind, row):
    def converted_at(position):
        moved = data | {kind: data[kind].copy()}
        moved[kind]["tap_pos"][row] = position
        return from_power_grid_model(moved)[0]

    return converted_at


@pytest.mark.parametrize("even", [True, False])
def test_power_grid_model_two_windings(even):
    data = pgm_transformers(even)
    network = from_power_grid_model(data)[0]
    found = [changers(network)[branch] for branch in data["transformer"]["id"]]
    assert [positions for _, positions in found] == [between(-1, 3), between(-2, 1), between(-2, 1)]
    assert not even or [side for side, _ in found] == ["from", "to", "from"]
    for row, branch in enumerate(data["transformer"]["id"]):
        assert_moves_alike(network, branch, pgm_at(data, "transformer", row), only_ratio=not even)


@pytest.mark.parametrize("winding", range(3))
def test_power_grid_model_three_windings(winding):
    data, kind = pgm_transformers(even=True), "three_winding_transformer"
    data = {"node": data["node"], "source": data["source"], kind: data[kind][[winding]]}
    network = from_power_grid_model(data)[0]
    branch = network.branches.id[winding]
    assert changers(network) == {branch: ("from", between(-1, 2))}
    assert_moves_alike(network, branch, pgm_at(data, kind, 0), kept=len(data["node"]))


def check_powsybl(source, branch, **options):
    def converted_at(position):
        name, _, leg = branch.partition(":")
        if leg:
            source.update_3_windings_transformers(id=name, **{f"ratio_tap_position{leg}": position})
        else:
            (own,) = [own for own in source.get_ratio_tap_changers().index if own.strip() == name]
            source.update_ratio_tap_changers(id=own, tap=position)
        return from_pypowsybl(source)[0]

    assert_moves_alike(from_pypowsybl(source)[0], branch, converted_at, **options)


def small_grid(**steps):
    """A transformer T with these steps from position -1, and one W with a changer on two of its legs."""
    source = powsybl.create_empty()
    source.create_substations(id="S")
    levels = {"id": list("ABC"), "nominal_v": [110, 20, 10], "topology_kind": ["BUS_BREAKER"] * 3}
    source.create_voltage_levels(substation_id=["S"] * 3, **levels)
    source.create_buses(id=list("abc"), voltage_level_id=list("ABC"))
    legs = {"rated_u1": 112, "rated_u2": 21, "voltage_level1_id": "A", "voltage_level2_id": "B"}
    legs |= {"bus1_id": "a", "bus2_id": "b"}
    source.create_2_windings_transformers(id="T", r=0.1, x=2, g=1e-5, b=-1e-4, **legs)
    legs |= {"rated_u3": 10, "voltage_level3_id": "C", "bus3_id": "c"}
    legs |= {f"{name}{k}": value for k in "123" for name, value in zip("rxgb", (1, 20, 0, 0), strict=True)}
    source.create_3_windings_transformers(id="W", rated_u0=110, **legs)
    for name, side, lowest, own in [("W", "THREE", 4, {}), ("W", "ONE", 1, {}), ("T", None, -1, steps)]:
        setting = {"tap": lowest + 1, "low_tap": lowest, "oltc": False} | ({"side": side} if side else {})
        table = pd.DataFrame(dict.fromkeys("rxgb", 0.0) | {"rho": RATIOS[:3]} | own, [name] * 3)
        source.create_ratio_tap_changers(
            pd.DataFrame(setting, [name]).rename_axis("id"), table.rename_axis("id")
        )
    return source


def test_xiidm_tables():
    rise = RATIOS[:3] ** 2
    source = small_grid(**dict.fromkeys("rx", 100 * (rise - 1)), **dict.fromkeys("gb", 100 * (1 / rise - 1)))
    expected = {"T": ("to", [-1, 0, 1]), "W:1": ("from", [1, 2, 3]), "W:3": ("from", [4, 5, 6])}
    assert changers(from_pypowsybl(source)[0]) == expected
    for branch in expected:
        check_powsybl(source, branch)


@pytest.mark.parametrize("rho", [[1, 1, 1.1], [1, 1.1, 1.05]])
def test_ratios_that_do_not_tell_the_position_give_no_steps(rho):
    assert set(changers(from_pypowsybl(small_grid(rho=rho))[0])) == {"W:1", "W:3"}


@pytest.mark.filterwarnings("ignore::fastse.ConversionWarning")
def test_cgmes_steps_are_the_same_from_the_solved_position_and_leave_out_the_phase_shifter():
    source = powsybl.create_micro_grid_be_network()
    solved = from_pypowsybl(source)[0]
    source.update_ratio_tap_changers(id="e482b89a-fa84-4ea9-8e70-a83d44790957", regulating=False)
    as_set = from_pypowsybl(source)[0]
    assert {branch[:4]: found for branch, found in changers(solved).items()} == {
        "b943": ("from", between(1, 25)),
        "e482": ("to", between(1, 33)),
        "84ed": ("from", between(1, 33)),
    }
    assert_allclose(solved.tap_steps.tap, as_set.tap_steps.tap)
    k = locate(solved.branches.id, ["e482b89a-fa84-4ea9-8e70-a83d44790957"])
    assert_allclose([position_at(each, k, each.branches.tap[k]) for each in (solved, as_set)], [[18], [14]])
    assert_allclose(admittances(with_taps(as_set, k, solved.branches.tap[k])), admittances(solved))


UCTE = """##C 2007.05.01
##N
##ZBE
BBBBBB11              0 3 400.00 0.00000 0.00000 -10.000 0.00000 9000.00 -9000.0 9000.00 -9000.0
BBBBBB21              0 0        10.0000 3.00000 0.00000 0.00000
##T
BBBBBB11 BBBBBB21 1 0 400.0 220.0 600.0 0.5000 40.000 -2.00000 0.5000   1000
##R
BBBBBB11 BBBBBB21 1 1.250  2   1
"""
PSSE = raw(
    transformer="1,3,0,'1 ',1,1,1,0,0,2,'',1\n0.01,0.1,100\n1.05,0,0,0,0,0,1,3,1.1,0.9,1.1,0.9,5,0\n1.0,0\n"
)


@pytest.mark.parametrize(
    ("name", "text", "positions", "present"),
    [
        ("grid.uct", UCTE, between(-2, 2), 1),
        ("grid.raw", PSSE, between(0, 4), 3),
        ("grid.raw", PSSE.replace("1.05,", "1.02,"), between(0, 5), 3),  # between two steps, it becomes one
    ],
    ids=["UCTE", "PSS/E", "PSS/E off its steps"],
)
def test_files_through_pypowsybl(tmp_path, name, text, positions, present):
    network = fastse.read_network(write(tmp_path / name, text))
    ((branch, (_, found)),) = changers(network).items()
    k = locate(network.branches.id, [branch])
    assert (found, position_at(network, k, network.branches.tap[k])) == (positions, pytest.approx(present))
    check_powsybl(powsybl.load(tmp_path / name), branch)
