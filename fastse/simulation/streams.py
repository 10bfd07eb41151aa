"""A random stream for each thing that is drawn, so that a change to one leaves the others as they were."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fastse.engine import options


class Streams(NamedTuple):
    """A stream's position decides its numbers, so add new ones at the end."""

    switch_meters: Generator
    noise: Generator
    bad_data: Generator
    statuses: Generator
    loads: Generator
    gains: Generator
    gaps: Generator
    forecast: Generator
    parameters: Generator
    coverage: Generator
    area: Generator
    deviations: Generator
    failures: Generator
    delays: Generator
    ramps: Generator


def streams_of(seed: int, installation_seed: int | None) -> tuple[Streams, Streams]:
    """The streams for what passes with the day, and those for what lasts."""

    def spawned(name: str, seed: int) -> Streams:
        return Streams(*np.random.default_rng(options.whole(name, seed, least=0)).spawn(len(Streams._fields)))

    passing = spawned("seed", seed)
    if installation_seed is None:
        return passing, passing
    lasting = spawned("installation_seed", installation_seed)
    # The loads' stream serves both, so an equal seed must continue it and not repeat it.
    return passing, passing if installation_seed == seed else lasting
