"""power-grid-model's estimators, on one of our bus-branch networks and scans.

The scan has magnitudes in pu, and powers in MW and Mvar with a Q row for each P row, in the same order. Or it
has only phasors, each a magnitude and then an angle, as the simulator's PMUs do.
"""

import numpy as np
from power_grid_model import (
    AngleMeasurementType,
    ComponentType,
    DatasetType,
    LoadGenType,
    MeasuredTerminalType,
    PowerGridModel,
    initialize_array,
)

VOLTS = 1e5  # every node gets this rating, so that per unit values carry over


class Peer:
    def __init__(self, network, scan):
        buses, branches = network.buses, network.branches
        self._data, self._count = {}, 0
        ohms = VOLTS**2 / (network.base_mva * 1e6)

        nodes = self._add(ComponentType.node, len(buses), u_rated=VOLTS)
        node_of = _lookup(buses.id, nodes)
        lines = self._add(
            ComponentType.generic_branch,
            len(branches),
            from_node=node_of(branches.from_bus),
            to_node=node_of(branches.to_bus),
            from_status=branches.in_service,
            to_status=branches.in_service,
            r1=branches.r_pu * ohms,
            x1=branches.x_pu * ohms,
            g1=0.0,
            b1=branches.b_pu / ohms,
            k=branches.tap,
            theta=np.radians(branches.shift_deg),
        )
        shunt = (buses.shunt_mw + 1j * buses.shunt_mvar) * 1e6 / VOLTS**2
        at = np.flatnonzero(shunt)
        self._add(ComponentType.shunt, at.size, node=at, status=1, g1=shunt[at].real, b1=shunt[at].imag)
        references = np.flatnonzero(buses.reference)
        self._reference, self._reference_deg = references[0], buses.va_deg[references[0]]
        self._add(ComponentType.source, references.size, node=references, status=1, u_ref=1.0)

        self._in_own_frame = (scan.kind == "va").any()
        add_sensors = self._add_phasors if self._in_own_frame else self._add_powers
        add_sensors(network, scan, node_of, _lookup(branches.id, lines))
        self.build()

    def build(self):
        self._model = PowerGridModel(self._data)
        return self

    def _add_powers(self, network, scan, node_of, line_of):
        vm, p, q = (scan.select(scan.kind == kind) for kind in ("vm", "p", "q"))
        assert len(vm) + 2 * len(p) == len(scan)
        assert np.array_equal(p.element, q.element)
        at_bus = p.element_type == "bus"
        # A node without an appliance is an exact zero injection there.
        metered = node_of(p.element[at_bus])
        self._add(ComponentType.sym_gen, metered.size, node=metered, status=1, type=LoadGenType.const_power)
        self._add(
            ComponentType.sym_voltage_sensor,
            len(vm),
            measured_object=node_of(vm.element),
            u_measured=vm.value * VOLTS,
            u_sigma=vm.std_dev * VOLTS,
        )
        measured = np.empty(len(p), int)
        measured[at_bus], measured[~at_bus] = metered, line_of(p.element[~at_bus])
        self._add(
            ComponentType.sym_power_sensor,
            len(p),
            measured_object=measured,
            measured_terminal_type=np.select(
                [at_bus, p.side == "from"],
                [MeasuredTerminalType.node, MeasuredTerminalType.branch_from],
                MeasuredTerminalType.branch_to,
            ),
            p_measured=p.value * 1e6,
            q_measured=q.value * 1e6,
            p_sigma=p.std_dev * 1e6,
            q_sigma=q.std_dev * 1e6,
        )

    def _add_phasors(self, network, scan, node_of, line_of):
        buses = network.buses
        loaded = (buses.load_mw != 0) | (buses.load_mvar != 0)
        active = node_of(
            buses.id[loaded | np.isin(buses.id, network.generators.bus[network.generators.in_service])]
        )
        self._add(ComponentType.sym_gen, active.size, node=active, status=1, type=LoadGenType.const_power)
        vm, va, im, ia = (scan.select(scan.kind == kind) for kind in ("vm", "va", "im", "ia"))
        self._add(
            ComponentType.sym_voltage_sensor,
            len(vm),
            measured_object=node_of(vm.element),
            u_measured=vm.value * VOLTS,
            u_angle_measured=np.radians(va.value),
            u_sigma=vm.std_dev * VOLTS,
        )
        at = network.branch_ends[im.element - 1, (im.side == "to") * 1]
        amperes = 1e6 * buses.base_kv[at] / VOLTS  # for a kA, at our rating
        self._add(
            ComponentType.sym_current_sensor,
            len(im),
            measured_object=line_of(im.element),
            measured_terminal_type=np.where(
                im.side == "to", MeasuredTerminalType.branch_to, MeasuredTerminalType.branch_from
            ),
            angle_measurement_type=AngleMeasurementType.global_angle,
            i_measured=im.value * amperes,
            i_sigma=im.std_dev * amperes,
            i_angle_measured=np.radians(ia.value),
            i_angle_sigma=np.radians(ia.std_dev),
        )

    def _add(self, component, count, **columns):
        self._data[component] = table = initialize_array(DatasetType.input, component, count)
        table["id"] = self._count + np.arange(count)
        self._count += count
        for name, values in columns.items():
            table[name] = values
        return table["id"]

    def estimate(self, tolerance=1e-8, method="newton_raphson"):
        """Magnitudes in pu, and angles in degrees with the reference at its own."""
        nodes = self._model.calculate_state_estimation(
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=50,
            threading=-1,
            output_component_types={ComponentType.node: ["u_pu", "u_angle"]},
        )[ComponentType.node]
        angle = np.degrees(nodes["u_angle"])
        turn = 0.0 if self._in_own_frame else self._reference_deg - angle[self._reference]
        return nodes["u_pu"], angle + turn


def _lookup(ids, numbers):
    table = dict(zip(ids.tolist(), numbers.tolist(), strict=True))
    return lambda labels: np.array([table[label] for label in labels.tolist()], int)
