"""The linear PMU estimator, dense, with each phasor's full 2x2 covariance. Meters come in pairs, in pu."""

import numpy as np
from scipy.linalg import block_diag, null_space


def _real(matrix):
    """Acts on (real, imaginary) pairs."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def estimate(network, scan):
    """The voltage phasors, their covariance in pairs, the objective, and the covariance of the injections."""
    buses, branches, switches = network.buses, network.branches, network.switches
    unit = np.eye(len(buses) + len(switches))
    voltage, through = unit[: len(buses)], unit[len(buses) :]
    (f, t), (a, b) = network.branch_ends.T, network.switch_ends.T
    y, half = (1 / (branches.r_pu + 1j * branches.x_pu))[:, None], 0.5j * branches.b_pu[:, None]
    ratio = (branches.tap * np.exp(1j * np.radians(branches.shift_deg)))[:, None]
    into = {
        ("branch", "from"): ((y + half) * voltage[f] / ratio - y * voltage[t]) / ratio.conj(),
        ("branch", "to"): (y + half) * voltage[t] - y * voltage[f] / ratio,
        ("switch", "from"): through,
        ("switch", "to"): -through,
    }
    injection = (buses.shunt_mw + 1j * buses.shunt_mvar)[:, None] / network.base_mva * voltage
    for at, currents in zip((f, t, a, b), into.values(), strict=True):
        np.add.at(injection, at, currents)
    into["bus", ""] = injection

    tables = {"bus": buses, "branch": branches, "switch": switches}
    rows, readings, covariances = [], [], []
    for k in range(0, len(scan), 2):
        place = tables[scan.element_type[k]].id.astype(str).tolist().index(str(scan.element[k]))
        rows.append((voltage if scan.kind[k] == "vm" else into[scan.element_type[k], scan.side[k]])[place])
        size, angle, size_std = scan.value[k], np.radians(scan.value[k + 1]), scan.std_dev[k]
        across = np.radians(scan.std_dev[k + 1]) ** 2 * (size**2 + 3 * size_std**2)
        across = max(across, size_std**2) if abs(size) < 4 * size_std else across
        turn = _real(np.exp([[1j * angle]]))
        readings.append(turn @ [size, 0])
        covariances.append(turn @ np.diag([size_std**2, across]) @ turn.T)

    passive = (buses.load_mw == 0) & ~np.isin(buses.id, network.generators.bus) & ~buses.reference
    passive &= ~np.isin(
        buses.id, scan.element[(scan.element_type == "bus") & (scan.kind == "im")].astype(int)
    )
    closed, opened = switches.closed == 1, switches.closed == 0
    exact = np.vstack([injection[passive], (voltage[a] - voltage[b])[closed], through[opened], 0 * unit[:1]])
    free = null_space(_real(exact))
    whiten = block_diag(*(np.linalg.inv(np.linalg.cholesky(c)) for c in covariances))
    design, target = whiten @ _real(np.array(rows)) @ free, whiten @ np.concatenate(readings)
    gain = np.linalg.pinv(design, rcond=1e-14)
    state, spread = free @ gain @ target, free @ gain @ gain.T @ free.T
    objective = np.sum((target - design @ gain @ target) ** 2)

    phasors = state.view(complex)
    v, i = voltage @ phasors, injection @ phasors
    power = _real(i.conj()[:, None] * voltage)[::2] + _real(v.conj()[:, None] * injection)[::2]
    return v, spread[: 2 * len(buses), : 2 * len(buses)], objective, np.diag(power @ spread @ power.T)
