"""The real network behind an operator's model."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.random import Generator

from fastse.base.errors import PowerFlowError
from fastse.model.network import Network

_COLUMNS = ("x_pu", "x_asym_pu"), ("b_pu",), ("r_pu", "r_asym_pu")


def real_network(model: Network, parameter_std: tuple[float, ...], random: Generator) -> Network:
    """Each branch's reactance, charging and resistance times a factor of its own, which keeps the sign."""
    if not any(parameter_std):
        return model
    branches = model.branches
    factors = np.exp(random.standard_normal((len(branches), 3)) * parameter_std).T
    columns = {
        name: getattr(branches, name) * factor
        for names, factor in zip(_COLUMNS, factors, strict=True)
        for name in names
    }
    return model.replace(branches=branches.replace(**columns))


@contextmanager
def naming_model_errors(parameter_std: tuple[float, ...]) -> Iterator[None]:
    """The user has not seen the network whose power flow fails, so say how it differs from theirs."""
    try:
        yield
    except PowerFlowError as error:
        if not any(parameter_std):
            raise
        raise PowerFlowError(
            f"{error}. Its branches were given random errors ({100 * parameter_std[0]:.3g}% in reactance); "
            "if it solves without them, try another seed or a smaller parameter_std"
        ) from None
