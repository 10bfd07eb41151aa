"""The best combinations of yes-or-no choices, each of which imposes rows on a Gaussian estimate.

The rows y have a known covariance Σ and residuals r. Imposing a set S of them raises the objective by
r_Sᵀ Σ_SS⁻¹ r_S, and one more row adds one more row to the Cholesky factor of Σ_SS. A beam search makes the
choices in turn, and keeps the cheapest partial combinations, which share their factor's earlier rows.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Flags, Floats, Indices, allocating_kernel


class Choices(NamedTuple):
    """Each choice has two options, such as open and closed, and each option imposes two rows."""

    rows: Indices  # (choices, 2, 2)
    penalty: Floats  # (choices, 2)
    # Option 1 also joins two parts of the network; part 0 is the energised one.
    joins: Indices  # (choices, 2)
    cost_if_dead: Floats  # (parts)
    cost_if_live: Floats  # (parts)


@allocating_kernel
def _energising_cost(choices: Choices, taken: Flags, decided: int, live: Flags) -> float:
    """A lower bound on the cost of live and dead parts, once the first `decided` choices are made."""
    total = 0.0
    for optimistic in range(2):
        for part in range(live.size):
            live[part] = part == 0
        spreading = live.size > 1
        while spreading:
            spreading = False
            for choice in range(taken.size):
                a, b = choices.joins[choice, 0], choices.joins[choice, 1]
                if live[a] != live[b] and (taken[choice] if choice < decided else optimistic == 1):
                    live[a] = live[b] = spreading = True
        for part in range(live.size):
            if optimistic and not live[part]:
                total += choices.cost_if_dead[part]
            elif not optimistic and live[part]:
                total += choices.cost_if_live[part]
    return total


@allocating_kernel
def search(
    residual: Floats, covariance: Floats, floor: Floats, choices: Choices, width: int, reach: float
) -> tuple[Flags, Floats, float]:
    """The combinations (found, choices), their costs in ascending order, and the least margin by which a
    dropped one trailed the cheapest.

    At most `width` are kept, within `reach` of the cheapest. `floor` is the least variance of each row.
    """
    depth = len(choices.penalty)
    # Candidate 2·e + option extends the e-th entry kept at the level before.
    factor = np.empty((depth, 2 * width, 2, 2 * depth))
    whitened = np.empty((depth, 2 * width, 2))
    origin = np.empty((depth, width), np.int64)  # the candidate that each entry is
    fit, total = np.zeros((depth + 1, 2 * width)), np.zeros(2 * width)
    path, taken = np.empty(depth, np.int64), np.zeros(depth, np.bool_)
    live = np.zeros(choices.cost_if_dead.size, np.bool_)
    found, costs = np.zeros((width, depth), np.bool_), np.zeros(width)

    kept, dropped = 1, reach
    for level in range(depth + 1):
        for entry in range(kept):
            ancestor = entry
            for earlier in range(level - 1, -1, -1):
                path[earlier] = origin[earlier, ancestor]
                found[entry, earlier] = taken[earlier] = path[earlier] & 1
                ancestor = path[earlier] >> 1
            for option in range(2 if level < depth else 0):
                path[level], taken[level] = 2 * entry + option, option
                cost = (fit[level, path[level - 1]] if level else 0.0) + choices.penalty[level, option]
                for part in range(2):
                    row, new = choices.rows[level, option, part], factor[level, path[level], part]
                    innovation, variance = residual[row], covariance[row, row]
                    for k in range(2 * level + part):
                        old = factor[k >> 1, path[k >> 1], k & 1]
                        value = covariance[row, choices.rows[k >> 1, path[k >> 1] & 1, k & 1]]
                        for j in range(k):
                            value -= new[j] * old[j]
                        new[k] = value = value / old[k]
                        innovation -= value * whitened[k >> 1, path[k >> 1], k & 1]
                        variance -= value * value
                    new[2 * level + part] = deviation = np.sqrt(max(variance, 0.0) + floor[row])
                    whitened[level, path[level], part] = innovation / deviation
                    cost += (innovation / deviation) ** 2
                fit[level + 1, path[level]] = cost
                total[path[level]] = cost + _energising_cost(choices, taken, level + 1, live)
        if level < depth:
            order = np.argsort(total[: 2 * kept])
            kept = 0
            while kept < min(width, order.size) and total[order[kept]] <= total[order[0]] + reach:
                origin[level, kept], costs[kept] = order[kept], total[order[kept]]
                kept += 1
            if kept < order.size:
                dropped = min(dropped, total[order[kept]] - total[order[0]])
    return found[:kept], costs[:kept], dropped
