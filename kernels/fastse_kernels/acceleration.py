"""Anderson acceleration, which converges faster than the steps of an old factor do."""

from fastse_kernels.blocks import a_x, at_x
from fastse_kernels.jit import Floats, summing_kernel
from fastse_kernels.pivots import decouple_and_invert

ANDERSON_DEPTH = 4  # past steps that acceleration uses; their Gram matrix is one 4x4 block


@summing_kernel
def combine_steps(steps: Floats, ends: Floats, now: int, depth: int, gram: Floats, state: Floats) -> bool:
    """Find the combination of the latest steps with the least norm, and set `state` to the same combination
    of their ends. False if the Gram matrix is singular.

    `steps` and `ends` are ring buffers, with the newest at `now`. `depth` earlier ones take part.
    """
    for a in range(ANDERSON_DEPTH):
        past = (now - 1 - a) % (ANDERSON_DEPTH + 1)
        for b in range(a + 1):
            other, total = (now - 1 - b) % (ANDERSON_DEPTH + 1), 0.0
            for i in range(state.size if a < depth else 0):
                total += (steps[now, i] - steps[past, i]) * (steps[now, i] - steps[other, i])
            gram[0, a, b] = total
        gram[0, a, a] = gram[0, a, a] * (1.0 + 1e-10) if a < depth else 1.0
        total = 0.0
        for i in range(state.size if a < depth else 0):
            total += (steps[now, i] - steps[past, i]) * steps[now, i]
        gram[3, 0, a] = total
    right = gram[3, 0, 0], gram[3, 0, 1], gram[3, 0, 2], gram[3, 0, 3]
    if not decouple_and_invert((gram,), 0, 1, 2):
        return False
    shares = at_x(gram, 1, a_x(gram, 0, a_x(gram, 1, right)))
    for i in range(state.size):
        state[i] = ends[now, i]
    for a in range(depth):
        past, share = (now - 1 - a) % (ANDERSON_DEPTH + 1), shares[a]
        for i in range(state.size):
            state[i] += share * (ends[past, i] - ends[now, i])
    return True
