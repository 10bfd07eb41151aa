"""Meter plans for the observability tests and benchmarks."""

import numpy as np

import fastse
from fastse.engine.generic import echelon
from fastse.observability.matrices import compressed
from fastse.observability.result import analysis_of
from fastse_kernels.rank import Part
from tests.engine.builders import at_branches, at_buses, at_switches, case, grid, meters, random_network
from tests.references.dense import Row

# From Augusto, Stacchini de Souza and Do Coutto Filho. Pi-j is the flow at bus i's end, and Pi an injection.
SIX_BUSES = "P1-2 P2-3 P4-5 P5-4 P4-6 P1 P3 P5 P6"
IEEE14 = "P1-2 P1-5 P2-3 P5-2 P4-7 P4-9 P6-5 P6-11 P6-12 P6-13 P7-8 P9-10 P9-14 P12-13 P3 P6 P9 P10 P12"


def published(names):
    network = grid([(1, 2), (1, 3), (2, 3), (3, 4), (4, 5), (4, 6)]) if names == SIX_BUSES else case("ieee14")
    ids = names.split()
    rows = [
        Row("p", "branch", name[1:], "from") if "-" in name else Row("p", "bus", name[1:]) for name in ids
    ]
    return network, meters(rows, id=ids)


def random_plan(random, model, size=None):
    """A small network, and up to `size` meters of any kind but currents."""
    network = random_network(random)
    kinds = "p" if model == "dc" else "p q"
    rows = at_buses(network, kinds) + at_branches(network, kinds, "from to") + at_switches(network, kinds)
    rows += at_buses(network, "vm") * (model == "ac") + at_buses(network, "va") * (random.random() < 0.2)
    size = size or max(1, int(random.uniform(0.1, 0.7) * len(rows)))
    return network, meters([rows[k] for k in random.permutation(len(rows))[:size]], value=1.0)


def thinned(network, redundancy, seed=0):
    """A random part of the standard scan that is observable and has so many rows for each state."""
    scan, random = fastse.simulate(network), np.random.default_rng(seed)
    structure = analysis_of(fastse.observe(network, scan)).structure
    of_meter, states = structure.plan.rows.of_meter, structure.unknown
    ready = np.zeros(structure.counted.size, int)
    ready[of_meter] = 1 + random.permutation(len(scan))
    part = Part(structure.counted, states, ready, np.zeros(states.size, int))
    basis = echelon(compressed(structure.anchored), part).pivot
    kept = np.isin(of_meter, basis)
    spare = int(redundancy * states.sum()) - kept.sum() - (structure.counted.sum() - len(scan))
    kept[random.permutation(np.flatnonzero(~kept))[:spare]] = True
    return scan.select(kept)
