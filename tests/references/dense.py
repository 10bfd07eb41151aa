"""Constrained weighted least squares on dense matrices, from the admittance matrix.

It reads the public columns of a network and a scan, and shares no code with the estimator. The state is every
angle, every magnitude, and then every switch's active and reactive flow, in radians and per unit. The network
must be one energised island.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

RANK_TOLERANCE = 1e-10


class Row(NamedTuple):
    """A quantity. The side "across" is a switch's from end less its to end."""

    kind: str
    element_type: str
    element: object
    side: str = ""


class Equations:
    def __init__(self, network, model="ac"):
        self.network, self.dc = network, model == "dc"
        buses, branches, switches = network.buses, network.branches, network.switches
        self.n, self.s = len(buses), len(switches)
        self.size = 2 * self.n + 2 * self.s
        self.position = {
            name: {str(label): k for k, label in enumerate(table.id)}
            for name, table in (("bus", buses), ("branch", branches), ("switch", switches))
        }
        self.ends = {
            (name, side): np.array([self.position["bus"][str(bus)] for bus in column], int)
            for name, table in (("branch", branches), ("switch", switches))
            for side, column in (("from", table.from_bus), ("to", table.to_bus))
        }
        self.incidence = {key: np.eye(self.n)[ends] for key, ends in self.ends.items()}
        at_from, at_to = self.incidence["branch", "from"], self.incidence["branch", "to"]

        series = branches.in_service / (branches.r_pu + 1j * branches.x_pu)
        back = branches.in_service / (
            branches.r_pu + branches.r_asym_pu + 1j * (branches.x_pu + branches.x_asym_pu)
        )
        near = branches.in_service * (0.5j * branches.b_pu + branches.g_from_pu + 1j * branches.b_from_pu)
        far = branches.in_service * (0.5j * branches.b_pu + branches.g_to_pu + 1j * branches.b_to_pu)
        ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
        self.y_from = (
            np.diag((series + near) / branches.tap**2) @ at_from - np.diag(series / ratio.conj()) @ at_to
        )
        self.y_to = np.diag(back + far) @ at_to - np.diag(back / ratio) @ at_from
        shunts = np.diag(buses.shunt_mw + 1j * buses.shunt_mvar) / network.base_mva
        self.y_bus = at_from.T @ self.y_from + at_to.T @ self.y_to + shunts

    def state(self, va_deg, vm_pu, switch_p_mw=0.0, switch_q_mvar=0.0):
        flows = [np.zeros(self.s) + flow / self.network.base_mva for flow in (switch_p_mw, switch_q_mvar)]
        return np.concatenate([np.radians(va_deg), np.nan_to_num(vm_pu, nan=1.0), *np.nan_to_num(flows)])

    def split(self, x):
        """Angles, magnitudes, active flows and reactive flows."""
        return np.split(x, np.cumsum([self.n, self.n, self.s]))

    def bus_of(self, row):
        k = self.position[row.element_type][str(row.element)]
        return k if row.element_type == "bus" else self.ends[row.element_type, row.side][k]

    def evaluate(self, rows, x):
        """The values of the rows and their Jacobian."""
        # From here on a quantity is a vector: its value, then its derivative by each state.
        theta, vm, p, q = self.split(np.column_stack([x, np.eye(self.size)]))
        powers = self._dc_powers(theta) if self.dc else self._ac_powers(theta, vm)
        flow = p + 1j * q
        powers["switch", "from"], powers["switch", "to"] = flow, -flow
        powers["bus", ""] += (self.incidence["switch", "from"] - self.incidence["switch", "to"]).T @ flow

        def quantity(row):
            if row.side == "across":
                return quantity(row._replace(side="from")) - quantity(row._replace(side="to"))
            bus = self.bus_of(row)
            if row.kind in ("va", "vm"):
                return theta[bus] if row.kind == "va" else vm[bus]
            s = powers[row.element_type, row.side][self.position[row.element_type][str(row.element)]]
            if row.kind in ("p", "q"):
                return s.real if row.kind == "p" else s.imag
            if row.kind == "ia":  # I = conj(S / V)
                return theta[bus] - np.append(np.angle(s[0]), (s[1:] / s[0]).imag)
            return abs(s[0]) / vm[bus, 0] * np.append(1, (s[1:] / s[0]).real - vm[bus, 1:] / vm[bus, 0])

        table = np.array([quantity(row) for row in rows]).reshape(len(rows), self.size + 1)
        return table[:, 0], table[:, 1:]

    def _ac_powers(self, theta, vm):
        turn = np.exp(1j * theta[:, :1])
        voltage = turn * np.hstack([vm[:, :1], vm[:, 1:] + 1j * vm[:, :1] * theta[:, 1:]])

        def power(v, i):
            return np.hstack(
                [v[:, :1] * i[:, :1].conj(), v[:, 1:] * i[:, :1].conj() + v[:, :1] * i[:, 1:].conj()]
            )

        return {
            ("bus", ""): power(voltage, self.y_bus @ voltage),
            ("branch", "from"): power(self.incidence["branch", "from"] @ voltage, self.y_from @ voltage),
            ("branch", "to"): power(self.incidence["branch", "to"] @ voltage, self.y_to @ voltage),
        }

    def _dc_powers(self, theta):
        branches = self.network.branches
        incidence = self.incidence["branch", "from"] - self.incidence["branch", "to"]
        across = incidence @ theta
        across[:, 0] -= np.radians(branches.shift_deg)
        flow = (branches.in_service / (branches.x_pu * branches.tap))[:, None] * across + 0j
        injection = incidence.T @ flow
        injection[:, 0] += self.network.buses.shunt_mw / self.network.base_mva
        return {("bus", ""): injection, ("branch", "from"): flow, ("branch", "to"): -flow}

    def base(self, row, unit):
        """One per unit, or one radian, in this unit."""
        mva = self.network.base_mva
        if unit in ("kV", "V", "kA", "A"):
            kv = self.network.buses.base_kv[self.bus_of(row)]
            return {"kV": kv, "V": 1e3 * kv, "kA": mva / (3**0.5 * kv), "A": 1e3 * mva / (3**0.5 * kv)}[unit]
        powers = {
            "MW": mva,
            "kW": 1e3 * mva,
            "W": 1e6 * mva,
            "Mvar": mva,
            "kvar": 1e3 * mva,
            "var": 1e6 * mva,
        }
        return (powers | {"pu": 1.0, "rad": 1.0, "deg": 180 / np.pi})[unit]

    def can_use(self, row):
        return not self.dc or row.kind in ("p", "va")

    def readings(self, scan, x):
        """What the scan's meters would read at this state, in their own units."""
        rows = meter_rows(scan)
        bases = [self.base(row, unit) for row, unit in zip(rows, scan.unit, strict=True)]
        values = np.full(len(rows), np.nan)
        usable = np.array([self.can_use(row) for row in rows])
        values[usable] = self.evaluate([row for row in rows if self.can_use(row)], x)[0]
        return values * bases


def meter_rows(scan):
    columns = (scan.kind, scan.element_type, scan.element, scan.side)
    return [Row(*fields) for fields in zip(*(column.tolist() for column in columns), strict=True)]


def constraint_rows(network, scan, zero_injection="auto"):
    """Zero injections in bus order, then statuses in switch order."""
    buses, switches = network.buses, network.switches
    if zero_injection == "auto":
        injections = (scan.element_type == "bus") & ~np.isin(scan.kind, ["vm", "va"])
        metered = scan.element[injections & np.isfinite(scan.value + scan.std_dev)]
        sources = network.generators.bus[network.generators.in_service]
        busy = (buses.load_mw != 0) | (buses.load_mvar != 0) | buses.reference
        busy |= np.isin(buses.id.astype(str), [*metered.astype(str), *sources.astype(str)])
        zero_injection = buses.id[~busy].tolist()
    rows = [
        Row(kind, "bus", bus) for bus in ([] if zero_injection == "none" else zero_injection) for kind in "pq"
    ]
    for label, closed in zip(switches.id.tolist(), switches.closed, strict=True):
        if closed == 1:
            rows += [Row(kind, "switch", label, "across") for kind in ("va", "vm")]
        elif closed == 0:
            rows += [Row(kind, "switch", label, "from") for kind in "pq"]
    return rows


def prior_rows(network, prior):
    """(row, mean, deviation, unit) for each state that the prior speaks of."""
    for kind, element_type, ids, side, mean, deviation, unit in [
        ("va", "bus", network.buses.id, "", prior.va_deg, prior.va_std_deg, "deg"),
        ("vm", "bus", network.buses.id, "", prior.vm_pu, prior.vm_std_pu, "pu"),
        ("p", "switch", network.switches.id, "from", prior.switch_p_mw, prior.switch_p_std_mw, "MW"),
        ("q", "switch", network.switches.id, "from", prior.switch_q_mvar, prior.switch_q_std_mvar, "Mvar"),
    ]:
        for label, value, spread in zip(*np.broadcast_arrays(ids, mean, deviation), strict=True):
            if np.isfinite(value + spread):
                yield Row(kind, element_type, label, side), value, spread, unit


def rank(matrix):
    return np.linalg.matrix_rank(matrix, rtol=RANK_TOLERANCE) if matrix.size else 0


def pseudo_inverse(matrix):
    return np.linalg.pinv(matrix, rtol=RANK_TOLERANCE)


class Estimate:
    """Gauss-Newton from `start`, each step taken in the null space of the exact rows.

    The rows are the meters, then `constraints`, then the prior's; `meters` and `constrained` slice them.
    Residuals, multipliers and their covariance are in each row's own unit.
    """

    def __init__(self, network, scan, start, *, model="ac", zero_injection="auto", prior=None):
        self.equations = equations = Equations(network, model)
        self.constraints = list(filter(equations.can_use, constraint_rows(network, scan, zero_injection)))
        self.meters, self.constrained = slice(len(scan)), slice(len(scan), len(scan) + len(self.constraints))
        units = {"p": "MW", "q": "Mvar", "va": "deg", "vm": "pu"}
        rows, value, deviation, unit = zip(
            *zip(meter_rows(scan), scan.value, scan.std_dev, scan.unit, strict=True),
            *((row, 0.0, 0.0, units[row.kind]) for row in self.constraints),
            *(prior_rows(network, prior) if prior else ()),
            strict=True,
        )
        self.base = np.array(list(map(equations.base, rows, unit)))
        self.used = np.isfinite(np.add(value, deviation)) & list(map(equations.can_use, rows))
        value, self._sigma = (value / self.base)[self.used], (deviation / self.base)[self.used]
        is_angle = np.array([row.kind in ("va", "ia") for row in rows])
        rows = [row for row, used in zip(rows, self.used, strict=True) if used]

        self.x, self.free = start.copy(), np.ones(equations.size, bool)
        free_angle, free_magnitude, _, free_q = equations.split(self.free)
        if equations.dc:
            free_magnitude[:] = free_q[:] = False
        if not (is_angle & self.used)[self.meters].any():
            free_angle[network.buses.reference] = False
            self.x[: equations.n][~free_angle] = np.radians(network.buses.va_deg[~free_angle])

        soft = self._soft = self._sigma > 0
        for _ in range(100):
            estimate, jacobian = equations.evaluate(rows, self.x)
            residual = value - estimate
            residual = np.where(is_angle[self.used], np.angle(np.exp(1j * residual)), residual)
            self._jacobian = jacobian = jacobian[:, self.free]
            self._weighted = weighted = jacobian[soft] / self._sigma[soft, None]
            feasible = null_space(jacobian[~soft], RANK_TOLERANCE)
            self._gain = feasible @ pseudo_inverse(weighted @ feasible)  # weighted readings to states
            step = pseudo_inverse(jacobian[~soft]) @ residual[~soft]
            step += self._gain @ (residual[soft] / self._sigma[soft] - weighted @ step)
            self.x[self.free] += step
            if np.abs(step).max() < 1e-12:
                break
        else:
            raise AssertionError("the reference has not converged")

        self._weighted_residual = residual[soft] / self._sigma[soft]
        self.residual = np.full(self.used.size, np.nan)
        self.residual[self.used] = residual * self.base[self.used]
        self.objective = np.sum(self._weighted_residual**2)
        self.dof = soft.sum() + rank(jacobian[~soft]) - rank(jacobian)
        self.va_deg, self.vm_pu = np.degrees(self.x[: equations.n]), equations.split(self.x)[1]

    def multipliers(self, redundant):
        """λ and its covariance V over all rows, NaN and 0 for a row left out.

        Where exact rows repeat one another, λ depends on which are left out: `redundant` marks those.
        """
        exact = ~self._soft & ~redundant[self.used]
        independent = rank(self._jacobian[~self._soft])
        assert rank(self._jacobian[exact]) == exact.sum() == independent, "not a basis of the exact rows"
        # Stationarity, Σ hᵀλ = 0, gives the exact rows' multipliers from the weighted residuals.
        from_residual = np.zeros((self._soft.size, self._soft.sum()))
        from_residual[self._soft] = np.diag(1 / self._sigma[self._soft])
        from_residual[exact] = -pseudo_inverse(self._jacobian[exact].T) @ self._weighted.T
        mapping = np.zeros((self.used.size, self._soft.sum()))
        mapping[self.used] = from_residual / self.base[self.used, None]
        projection = np.eye(self._soft.sum()) - self._weighted @ self._gain
        multiplier = np.where(self.used & ~redundant, mapping @ self._weighted_residual, np.nan)
        return multiplier, (mapping @ projection) @ (mapping @ projection).T

    def quantities(self, rows, unit):
        """Values and standard deviations, NaN where the rows in use leave a value open."""
        value, jacobian = self.equations.evaluate(rows, self.x)
        jacobian = jacobian[:, self.free]
        is_open = np.abs(jacobian @ null_space(self._jacobian, RANK_TOLERANCE)).sum(1) > 1e-7
        is_open |= ~np.array([self.equations.can_use(row) for row in rows], bool)
        base = np.where(is_open, np.nan, [self.equations.base(row, unit) for row in rows])
        return value * base, np.linalg.norm(jacobian @ self._gain, axis=1) * base
