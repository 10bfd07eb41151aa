"""The conditions of a scan: how far the model may be from the real network, and how noisy the meters are."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.model.measurements import Measurements, rows_with


class Uncertainty(NamedTuple):
    """Standard deviations, each as a share of the model's value. Every element is off independently."""

    reactance: float = 0.0
    resistance: float = 0.0
    charging: float = 0.0
    shunt: float = 0.0  # of a bus
    tap: float = 0.0  # of a transformer whose tap is not estimated

    @classmethod
    def of_share(cls, share: float) -> "Uncertainty":
        """A tap is a known step, and so does not drift."""
        return cls(share, share, share, share)


class Noise(NamedTuple):
    """For each class of meter, its real standard deviations over the stated ones."""

    power: float = 1.0
    voltage: float = 1.0
    current: float = 1.0
    angle: float = 1.0


_KINDS_OF_CLASS = (("p", "q"), ("vm",), ("im", "ip", "iq"), ("va", "ia"))


def noise_classes(scan: Measurements) -> Flags:
    """(classes, meters): the meters in each class of `Noise`. Exact ones and taps are in none."""
    return np.array([rows_with(scan, "kind", *kinds) for kinds in _KINDS_OF_CLASS]) & (scan.std_dev > 0)


def has_gain(scan: Measurements) -> Flags:
    """The meters whose gain error shows apart from their noise. A voltage varies too little for that."""
    return rows_with(scan, "kind", "p", "q", "im", "ip", "iq") & (scan.std_dev > 0)


@dataclass(frozen=True)
class Conditions:
    """The default is ideal: an exact model, and Gaussian noise as stated.

    `gain_std` is a further error in each power and current, as a share of the reading. `tail_dof` are the
    degrees of freedom of a Student's t with the residuals' tails. With those, a normalized residual is
    significant only above `threshold`.
    """

    parameter_std: Uncertainty = Uncertainty()  # noqa: RUF009
    noise: Noise = Noise()  # noqa: RUF009
    gain_std: float = 0.0
    tail_dof: float = np.inf
    threshold: float | None = None

    @property
    def is_ideal(self) -> bool:
        return self == IDEAL

    def deviations(self, scan: Measurements, value: Floats, std_dev: Floats) -> Floats:
        """The real deviations of these readings of the scan's meters, from their stated ones."""
        scaled = std_dev * (1 + np.subtract(self.noise, 1) @ noise_classes(scan))
        with np.errstate(over="ignore"):  # of a reading that is a sentinel
            return np.hypot(scaled, self.gain_std * np.nan_to_num(value) * has_gain(scan))

    def applied_to(self, scan: Measurements) -> Measurements:
        if self.noise == Noise() and not self.gain_std:
            return scan
        return scan.replace(std_dev=self.deviations(scan, scan.value, scan.std_dev))

    def to_dict(self) -> dict[str, Any]:
        named = {"parameter_std": self.parameter_std._asdict(), "noise": self.noise._asdict()}
        return asdict(self) | named | {"tail_dof": self.tail_dof if self.tail_dof < np.inf else None}


IDEAL = Conditions()
