"""Estimating the conditions from a fit's multipliers, by restricted maximum likelihood.

Each row's variance is a sum of *components*, R = Σ θ R_k: its stated noise, its gain error, or its
parameter's drift. The score of ln θ is θ Σ R_k (λ² - V) / 2. Its information is taken as the average of the
observed and the expected one (Gilmour, Thompson and Cullis, 1995), which costs one solve a component.
"""

import numpy as np
from scipy import special

from fastse.base.arrays import quotient, where
from fastse.base.columns import Floats
from fastse.base.significance import CLEAR, DECISIVE_ODDS, DOUBLED, critical_value
from fastse.engine.parameters import TAP
from fastse.engine.rows import both_rows
from fastse.hypotheses.survey.fit import RobustFit
from fastse.model.conditions import Conditions, Noise, Uncertainty, has_gain, noise_classes

# A parameter that is taken as exact still needs a prior, or its row could not be tested.
NEARLY_EXACT = 1e-4
# What the data leave open is taken as usual: noise as stated and shares of 1%, each within a factor of ten.
_USUAL = np.log(np.square([*Noise(), 0.01, *Uncertainty.of_share(0.01)[:TAP]]))
_PRIOR_INFORMATION = 1 / np.log(10**2) ** 2
# Meters are never trusted over four times as far as stated. No share is over 20%: that is a fault.
_LEAST = np.log(np.square([*[1 / DOUBLED] * len(Noise()), *[NEARLY_EXACT] * (1 + TAP)]))
_MOST = np.log(np.square([*[np.inf] * len(Noise()), *[0.2] * (1 + TAP)]))
_LONGEST_STEP = np.log(DOUBLED)
_TAIL_DOFS = np.array([np.inf, 30, 20, 14, 10, 8, 7, 6, 5, 4, 3])


class Components:
    def __init__(self, fit: RobustFit) -> None:
        rows, scan, parameters = fit.plan.rows, fit.plan.meters.scan, fit.plan.parameters
        self._fit, self._gain, used = fit, len(Noise()), fit.setup.analysis.used
        self._shapes = np.zeros((_USUAL.size, rows.count))
        self._shapes[: self._gain, rows.of_meter] = np.where(
            noise_classes(scan), rows.variance[rows.of_meter], 0
        )
        self._shapes[self._gain, rows.of_meter] = has_gain(scan)
        if parameters:
            for kind in range(TAP):
                self._shapes[self._gain + 1 + kind, both_rows(rows.parameter_sites)] = parameters.kind == kind
        self._shapes[:, ~used | rows.is_constraint] = 0
        self._has_gain = self._shapes[self._gain] > 0
        self._fixed = np.where(self._shapes.any(0), 0, rows.variance)

    def variance(self, conditions: Conditions) -> Floats:
        self._shapes[self._gain] = self._has_gain * self._fit.read**2
        return self._fixed + _weights(conditions) @ self._shapes

    def improved(self, conditions: Conditions, limit: float) -> tuple[Conditions, float]:
        """After one Newton step, and the fall in the deviance that it promises.

        The suspects have no say, and no other row counts for more than the `limit` of its statistic.
        """
        fit, weights = self._fit, _weights(conditions)
        parts = weights[:, None] * self._shapes * ~fit.suspect
        multiplier = fit.covariance.multiplier * np.sqrt(limit / np.maximum(fit.statistic, limit))
        active, logs = where(parts.any(1)), np.log(np.maximum(weights, NEARLY_EXACT**2))
        directions = parts[active] * multiplier
        observed = directions @ np.transpose([fit.covariance.times(each) for each in directions]) / 2
        # Far below its optimum, a component's score would take it no further than e times itself.
        seen, due = parts[active] @ multiplier**2, parts[active] @ fit.information
        score = (seen - due) / 2 - _PRIOR_INFORMATION * (logs - _USUAL)[active]
        information = observed + np.diag(_PRIOR_INFORMATION + np.abs(score) / 2)
        step = np.linalg.solve(information, score).clip(-_LONGEST_STEP, _LONGEST_STEP)
        after = np.append(np.zeros(self._gain), np.full(1 + TAP, -np.inf))
        after[active] = (logs[active] + step).clip(_LEAST[active], _MOST[active])
        deviations = np.exp(after / 2).tolist()
        noise, (gain, *shares) = Noise(*deviations[: self._gain]), deviations[self._gain :]
        return Conditions(Uncertainty(*shares), noise, gain), float(score @ (after - logs)[active])


def _weights(conditions: Conditions) -> Floats:
    shares = np.maximum(conditions.parameter_std[:TAP], NEARLY_EXACT)
    return np.square([*conditions.noise, conditions.gain_std, *shares])


def tail_dof(fit: RobustFit) -> float:
    """That of the Student's t which fits the good meters' normalized residuals, if they are clearly not
    Gaussian. Only those below the usual limit count, as the others may be faults."""
    size = np.sqrt(fit.statistic[fit.is_meter & fit.checked & ~fit.suspect])
    edges = np.linspace(0, np.sqrt(critical_value(size.size)), 21)
    scales = np.geomspace(1 / 2, 1.2, 30)[:, None, None]
    below = special.stdtr(_TAIL_DOFS[:, None], edges / scales)
    chance = quotient(np.diff(below), below[..., -1:] - below[..., :1]).clip(np.finfo(float).tiny)
    deviance = -2 * (np.log(chance) @ np.histogram(size, edges)[0]).max(0)
    return float(_TAIL_DOFS[deviance.argmin()]) if deviance[0] - deviance.min() > CLEAR**2 else np.inf


def tail_limit(dof: float, meters: int, failed: int) -> float:
    """The statistic that noise exceeds once for every twenty meters that have failed (Benjamini and
    Hochberg).

    Noise with heavy tails would pass any limit in some scans, so a chance for each scan cannot be kept.
    """
    if dof == np.inf:
        return 0.0
    chance = max(failed, 1) / DECISIVE_ODDS / meters
    return float(special.stdtrit(dof, chance / 2) ** 2 * (dof - 2) / dof)
