"""Each main kernel on case9241pegase, beside the time that its arithmetic or its memory traffic must take."""

import numpy as np

from benchmarks.process import seconds
from benchmarks.test_estimate import prepared
from fastse_kernels import ldl, tableau
from fastse_kernels.problem import load_step, load_tableau


def size(*arrays):
    return sum(size(*part) if isinstance(part, tuple) else part.nbytes for part in arrays)


def test_kernels_beside_their_limits(report):
    square, stream = np.ones((500, 500)), np.ones(2**20)  # 8 MB, about the working set
    flops = 2 * 500**3 / seconds(lambda: square @ square)
    bandwidth = stream.nbytes / seconds(lambda: stream @ stream, 50)
    report("limits: BLAS on one core", f"{flops / 1e9:.0f} Gflop/s, {bandwidth / 1e9:.0f} GB/s")

    solution = prepared("case9241pegase").estimate()._solution
    problem, solver = solution.problem, solution.setup.tableau.new_solver()
    work, pattern, sites, slots = solver.work, solver.layout.pattern, problem.sites, problem.slots
    work.state[:], work.multiplier[:] = solution.state, solution.multiplier
    tableau.split_rows(work.split, problem.variance, problem.fold_limit)
    length, entries = np.diff(pattern.column_start).astype(int), sites.term.size
    products, inverse = (length * (length + 1) // 2).sum(), np.zeros_like(work.blocks)
    column = np.zeros((length.max(), 4, 4))

    def assemble():
        load_tableau(problem, work, False)

    def substitute():
        work.vector[:] = 1.0
        solver.substitute(work.vector)

    rows = size(problem.measured, problem.weight, work.residual, work.multiplier, work.split)
    costs = {  # seconds, operations, bytes
        "residuals and right side": (
            seconds(lambda: load_step(problem, work), 50),
            16 * entries + 40 * sites.quantity.size,
            size(problem.circuit) + 2 * size(work.point) + size(work.vector) + rows,
        ),
        "assemble": (
            assembling := seconds(assemble, 50),
            20 * slots.products.site.size + 22 * entries,
            size(problem.circuit, problem.targets, work.blocks, work.split.fold),
        ),
        "factor": (
            seconds(lambda: (assemble(), solver.factorize()), 50) - assembling,
            128 * products,
            size(pattern, work.blocks),
        ),
        "substitute": (
            seconds(substitute, 50),
            64 * length.sum(),
            2 * size(work.blocks, pattern.row, work.vector),
        ),
        "inverse subset": (
            seconds(lambda: (inverse.fill(0), ldl.invert_subset(pattern, work.factor, inverse, column)), 20),
            128 * (length**2).sum(),
            size(work.blocks, inverse),
        ),
    }
    assert np.isfinite(inverse).all()
    for name, (cost, operations, traffic) in costs.items():
        limits = f"arithmetic {1e3 * operations / flops:.2f} ms, memory {1e3 * traffic / bandwidth:.2f} ms"
        report(f"kernel: {name}", f"{1e3 * cost:.2f} ms", limits)
