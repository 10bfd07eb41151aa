"""Meters whose noise is not as stated.

That does two harms. The weights are wrong, which is mended where the other meters check one well. And a shape
that is taken from the readings shares their noise with the multipliers. What the stated noise adds to a score
in this way is taken off, but any more would pass for a gain error, ever more surely as the series grows.
"""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import largest, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import DOUBLED, critical_value
from fastse.engine.covariance import Covariance
from fastse.hypotheses.evidence import RANK_TOLERANCE
from fastse.hypotheses.limits import FEW, SAMPLE
from fastse.losses.gaps import ENOUGH_FOR_A_SPREAD
from fastse.losses.pool import Estimates, Pool, of_customers
from fastse.losses.pooled_evidence import Groups
from fastse.losses.region_rows import RegionRows, is_guess

_WELL_CHECKED = 1 / 2  # the redundancy from which a meter's residual is mostly its own error
_LEAST = 1 / DOUBLED**2  # of a stated variance; a meter that is quieter still is frozen or rounded


class Scatter(NamedTuple):
    """For each meter, its variance over the stated one, and whether that is clearly not 1.

    Where all powers are far quieter than stated, `quiet` is the share that they have in common. It leaves the
    weights alone, as the deviations were then stated for more than noise.
    """

    factor: Floats
    clear: Flags
    quiet: float = 1.0


def scatter(pool: Pool, estimates: Estimates, covariances: list[Covariance], kept: Flags) -> Scatter:
    """Of the meters that are well checked. The others are left as stated."""
    kind, rows, scans = pool.plan.meters.scan.kind, pool.plan.rows.of_meter, np.flatnonzero(kept)
    scans = scans[np.argsort(pool.group[scans], kind="stable")]
    read, readings = ~pool.filled[scans].take(rows, 1), pool.measured[scans].take(rows, 1)
    group = pool.group[scans]
    in_group = 1.0 * (group == np.arange(len(covariances))[:, None])
    pairs = read[1:] & read[:-1] & (np.diff(group) == 0)[:, None]
    counts, share = in_group.sum(1), quotient(in_group @ read, in_group.sum(1)[:, None])
    redundancy = (
        np.nan_to_num([own.multiplier_variance[rows] for own in covariances]) * pool.variance[:, rows]
    )
    redundancy = quotient(redundancy, np.where(kind == "vm", share, 1))  # when it does read
    known = (counts @ redundancy > _WELL_CHECKED * scans.size) & (pairs.sum(0) >= ENOUGH_FOR_A_SPREAD)
    known &= ~is_guess(np.sqrt(counts @ pool.noise[:, rows]), np.linalg.norm(readings, axis=0))
    found, loads = (
        Scatter(np.ones(rows.size), np.zeros(rows.size, bool)),
        readings[:, of_customers(pool.plan)],
    )
    if not known.any():
        return found

    rows, kind, read, readings, pairs, share, redundancy = (
        table.compress(known, -1) for table in (rows, kind, read, readings, pairs, share, redundancy)
    )
    variance, residual = pool.variance[:, rows], estimates.residual[scans].take(rows, 1)
    weight = np.sqrt(quotient(redundancy, variance))[group] * read
    normalized = residual * quotient(weight, redundancy[group])
    normalized = _beside_gains(normalized, weight, readings - residual, loads, in_group)
    # Steps from scan to scan show the noise alone, even beside a theft with a course of its own. But a stated
    # deviation may also cover slow errors, so it is not lowered beyond the whole scatter.
    quick = (np.diff(normalized, axis=0) ** 2).sum(0, where=pairs) / (2 * pairs.sum(0))
    whole = (normalized**2).sum(0) / (read.sum(0) - (share > 0).sum(0))
    is_power = np.isin(kind, ("p", "q"))
    loudest = float(max(quick[is_power], default=1.0))
    quiet = max(loudest, RANK_TOLERANCE) if loudest < 1 / DOUBLED else 1.0
    common = np.where(is_power, quiet, 1)
    ratio = np.maximum(quick / common, np.minimum(whole / common, 1))

    redundancy = (counts @ redundancy / scans.size).clip(max=1)
    stated = counts @ quotient(pool.noise[:, rows], variance * share) / scans.size  # the rest allows for gaps
    factor = quotient(1 + (ratio - 1) / redundancy, stated, 1).clip(_LEAST)
    found.factor[known] = factor = np.where(is_power | (ratio > _LEAST), factor, 1)
    # Successive steps share a scan, so n of them give the ratio a variance of 3/n and not 2/n.
    misfit = np.log(1 + (factor - 1) * redundancy) ** 2 * pairs.sum(0) / 3
    found.clear[known] = misfit > critical_value(known.size)
    return found._replace(quiet=quiet)


def _beside_gains(
    normalized: Floats, weight: Floats, estimate: Floats, loads: Floats, in_group: Floats
) -> Floats:
    """Normalized residuals (scans, meters), without their groups' means and what a theft or a gain adds.

    That follows one of a few loads, or the meter's own estimate, times the residual's `weight`.
    """
    counts = in_group @ (weight > 0)

    def centred(table: Floats) -> Floats:
        return np.asarray(table - in_group.T @ quotient(in_group @ table, counts) * (weight > 0))

    normalized = centred(normalized)
    loads = loads - in_group.T @ quotient(in_group @ loads, in_group.sum(1, keepdims=True))
    followed = quotient((loads.T @ (normalized * weight)) ** 2, (loads**2).T @ weight**2)
    followed = quotient(followed, (normalized**2).mean(0))
    chosen = largest(followed.max(1, initial=0), FEW, critical_value(followed.size))
    basis: list[Floats] = []
    for shape in (*loads.T[chosen, :, None], estimate):  # Gram and Schmidt, for each meter apart
        own = centred(shape * weight)
        own -= sum(other * (other * own).sum(0) for other in basis)
        basis.append(quotient(own, np.linalg.norm(own, axis=0)))
    return np.asarray(normalized - sum(own * (own * normalized).sum(0) for own in basis))


class ExpectedNoise(NamedTuple):
    """The noise to expect in some power readings, given them all: R C⁻¹ z, with C their second moments.

    Its product with any shape is what that reading's noise adds to the shape's score. So as an effect on the
    reading's row, its amount is the share by which the variance is understated. `bias` is its own score if
    the variances are as stated.
    """

    rows: Indices
    shapes: Floats  # (rows, scans)
    bias: Floats

    @classmethod
    def of(cls, pool: Pool, region: RegionRows, groups: Groups) -> "ExpectedNoise":
        """For the readings that weigh most in the multipliers."""
        counts, noise = groups.indicator.sum(1), pool.noise[:, region.of_plan]
        redundancy = counts @ (groups.covariance.diagonal(0, 1, 2) * noise)
        scans = int(counts.sum())
        rows = largest(redundancy * (region.is_power & ~region.is_guess), scans // FEW)
        own = rows[:SAMPLE]
        shapes, bias = np.zeros((own.size, groups.kept.size)), np.zeros(own.size)
        if scans < ENOUGH_FOR_A_SPREAD:
            return cls(rows[:0], shapes[:0], bias[:0])
        readings, noise = pool.measured.T[region.of_plan[rows]], pool.quiet * noise[:, rows]
        covariance = groups.covariance[:, own[:, None], rows]
        with_noise = np.einsum("g,gkl,gl->kl", counts, covariance, noise)
        # The losses are the part of a head's reading that is no sum of the others', and yet no noise.
        known = np.vstack([np.ones(groups.kept.size), region.flows[::2].sum(0), region.flows[1::2].sum(0)])
        spare = 1 - (rows.size + len(known) + 1) / scans  # C is of these very readings (inverse Wishart)
        part = region.of_plan[own] % 2
        for alike in (np.flatnonzero(part == k) for k in np.unique(part)):
            weight = covariance[:, alike, alike].sum(1)  # V goes its own way for P and for Q
            root, deviation = np.sqrt(weight @ groups.indicator), np.sqrt((counts * weight) @ noise)[:, None]
            fitted = np.linalg.lstsq((known * root).T, (readings * root).T)[0]
            rest = (readings - fitted.T @ known) / deviation
            values, vectors = np.linalg.eigh((rest * root**2) @ rest.T)
            inverse = (deviation * vectors / values.clip(_LEAST))[alike] @ vectors.T
            shapes[alike], bias[alike] = inverse @ rest, (with_noise[alike] * inverse / deviation.T).sum(1)
        return cls(own, shapes, spare * bias)
