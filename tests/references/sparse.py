"""Constrained weighted least squares on SuperLU, for networks too large for dense matrices.

It reads the public columns of a network and a scan, and shares no code with the estimator. The state is as in
`dense`. Every bus must be energised, and the readings are `vm` and `im` in pu, `p` in MW and `q` in Mvar.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import qr, solve_triangular
from scipy.sparse.linalg import splu

_FEASIBLE = 1e-9  # pu


def _diagonal(values):
    return sparse.diags_array(np.asarray(values))


def _positions(ids, wanted):
    return pd.Index(ids.astype(str)).get_indexer(wanted.astype(str))


class Equations:
    """Each reading is a part of a voltage or a power. Powers are listed at buses, then at the from and to
    ends of branches, then at the from ends of switches."""

    def __init__(self, network):
        buses, branches, switches = network.buses, network.branches, network.switches
        self.network, self.n, self.s = network, len(buses), len(switches)
        identity = sparse.eye_array(self.n, format="csr")
        at_from, at_to, left, right = (
            identity[_positions(buses.id, ends)]
            for ends in (branches.from_bus, branches.to_bus, switches.from_bus, switches.to_bus)
        )
        on, impedance = branches.in_service, branches.r_pu + 1j * branches.x_pu
        series, back = on / impedance, on / (impedance + branches.r_asym_pu + 1j * branches.x_asym_pu)
        near = on * (0.5j * branches.b_pu + branches.g_from_pu + 1j * branches.b_from_pu)
        far = on * (0.5j * branches.b_pu + branches.g_to_pu + 1j * branches.b_to_pu)
        ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
        y_from = (
            _diagonal((series + near) / branches.tap**2) @ at_from - _diagonal(series / ratio.conj()) @ at_to
        )
        y_to = _diagonal(back + far) @ at_to - _diagonal(back / ratio) @ at_from
        shunts = _diagonal((buses.shunt_mw + 1j * buses.shunt_mvar) / network.base_mva)
        y_bus = at_from.T @ y_from + at_to.T @ y_to + shunts
        self.across = left - right
        self._home = sparse.vstack([identity, at_from, at_to, left], "csr")
        self._admittance = sparse.vstack([y_bus, y_from, y_to, 0 * left], "csr")
        self._by_flow = sparse.vstack(
            [self.across.T, sparse.csr_array((2 * len(branches), self.s)), sparse.eye_array(self.s)], "csr"
        )

    def state(self, result):
        """Of anything with `va_deg`, `vm_pu` and, if there are switches, their flows as a truth has them."""
        flows = [result.switch_p_mw, result.switch_q_mvar] if self.s else []
        return np.concatenate(
            [np.radians(result.va_deg), result.vm_pu, *(flow / self.network.base_mva for flow in flows)]
        )

    def quantities(self, x):
        """Every vm, p, q and im in per unit, one kind after another, and their Jacobian."""
        theta, vm, p, q = np.split(x, np.cumsum([self.n, self.n, self.s]))
        voltage = vm * np.exp(1j * theta)
        here, current = self._home @ voltage, self._admittance @ voltage
        power = here * current.conj() + self._by_flow @ (p + 1j * q)
        by_voltage = [
            _diagonal(current.conj()) @ self._home @ slope
            + _diagonal(here) @ (self._admittance @ slope).conj()
            for slope in (_diagonal(1j * voltage), _diagonal(voltage / vm))
        ]
        by_power = sparse.hstack([*by_voltage, self._by_flow, 1j * self._by_flow], "csr")
        by_vm = self._home @ sparse.eye_array(self.n, x.size, k=self.n)
        magnitude, size = self._home @ vm, np.maximum(abs(power), 1e-30)
        by_size = (_diagonal(power.conj() / size) @ by_power).real
        by_current = _diagonal(1 / magnitude) @ by_size - _diagonal(size / magnitude**2) @ by_vm
        return (
            np.concatenate([magnitude, power.real, power.imag, size / magnitude]),
            sparse.vstack([by_vm, by_power.real, by_power.imag, by_current], "csr"),
        )

    def locate(self, scan):
        """Each reading's position among the quantities, and what 1 pu is in its unit."""
        network, branches = self.network, len(self.network.branches)
        place = np.select(
            [scan.element_type == "bus", scan.element_type == "branch"],
            [
                _positions(network.buses.id, scan.element),
                self.n + branches * (scan.side == "to") + _positions(network.branches.id, scan.element),
            ],
            self.n + 2 * branches + _positions(network.switches.id, scan.element),
        )
        kind = pd.Index(["vm", "p", "q", "im"]).get_indexer(scan.kind)
        return kind * self._home.shape[0] + place, np.where(np.isin(kind, (1, 2)), network.base_mva, 1.0)

    def readings(self, scan, x):
        position, base = self.locate(scan)
        return self.quantities(x)[0][position] * base

    def constraints(self, scan):
        """The positions of the quantities that are zero: bare buses' injections and open switches' flows."""
        buses, generators, places = self.network.buses, self.network.generators, self._home.shape[0]
        metered = scan.element[(scan.element_type == "bus") & (scan.kind != "vm")]
        busy = (buses.load_mw != 0) | (buses.load_mvar != 0) | buses.reference | buses.has_load
        busy |= np.isin(
            buses.id.astype(str), [*metered.astype(str), *generators.bus[generators.in_service].astype(str)]
        )
        zero = np.append(
            np.flatnonzero(~busy), places - self.s + np.flatnonzero(self.network.switches.closed == 0)
        )
        return np.concatenate([places + zero, 2 * places + zero])


def least_objective(network, scan, start):
    """The lowest objective that Gauss-Newton steps from the state `start` reach with the constraints met.

    Whole steps are tried first, and shorter ones if those do not settle.
    """
    equations = Equations(network)
    (position, base), zero = equations.locate(scan), equations.constraints(scan)
    n, closed = equations.n, equations.across[np.flatnonzero(network.switches.closed == 1)]
    no_drop = sparse.block_diag([closed, closed, sparse.csr_array((0, 2 * equations.s))], "csr")
    free = np.append(~network.buses.reference, np.ones(start.size - n, bool))
    sigma, best = scan.std_dev / base, np.inf
    # Scaling each row by its deviation, and the whole by the least singular value's order, suits SuperLU.
    scale = np.concatenate([1 / sigma, np.full(zero.size + no_drop.shape[0], 1 / sigma.min())])
    slack = np.where(np.arange(scale.size) < sigma.size, 1.0, 1e-14)
    for length, count in ((1.0, 30), (0.4, 80)):
        x = start.copy()
        for _ in range(count):
            value, jacobian = equations.quantities(x)
            residual = np.concatenate([scan.value / base - value[position], -value[zero], -no_drop @ x])
            if np.abs(residual[sigma.size :]).max(initial=0) < _FEASIBLE:
                best = min(best, np.sum((residual[: sigma.size] / sigma) ** 2))
            rows = (
                _diagonal(scale)
                @ sparse.vstack([jacobian[position], jacobian[zero], no_drop], "csc")[:, free]
            )
            idle = -1e-12 * sparse.eye_array(free.sum())  # for the flow round a loop of switches
            matrix = sparse.block_array([[_diagonal(slack), rows], [rows.T, idle]], format="csc")
            try:
                step = splu(matrix).solve(np.append(scale * residual, np.zeros(free.sum())))[scale.size :]
            except RuntimeError:
                break
            if np.abs(step).max() < 1e-10:
                return best
            x[free] += length * step
    return best


def statistics(network, scan, x):
    """At the optimum `x` of a small network without switches: the magnitudes' deviations, and each meter's
    normalized residual and the share of its variance that is left in its residual.

    Householder's QR with sorted rows and column pivoting keeps its digits under any weights.
    """
    equations = Equations(network)
    (position, base), zero = equations.locate(scan), equations.constraints(scan)
    value, jacobian = equations.quantities(x)
    sigma = np.append(scan.std_dev / base, np.full(zero.size, 1e-6 * (scan.std_dev / base).min()))
    free = np.append(~network.buses.reference, np.ones(equations.n, bool))
    rows = jacobian[np.append(position, zero)].toarray()[:, free] / sigma[:, None]
    order = np.argsort(-np.abs(rows).max(1))
    q, r, columns = qr(rows[order], pivoting=True)
    spread = np.linalg.norm(solve_triangular(r[: free.sum()], np.eye(free.sum())), axis=1)[
        np.argsort(columns)
    ]
    checks = q[np.argsort(order), free.sum() :][: len(scan)]
    residual = checks @ (checks.T @ ((scan.value / base - value[position]) / sigma[: len(scan)]))
    left = np.sum(checks**2, axis=1)
    return spread[-equations.n :], residual / np.sqrt(left + 1e-300), left
