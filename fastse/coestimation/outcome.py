"""What a way of identifying statuses hands back."""

from dataclasses import dataclass, field

from fastse.coestimation.trial import Trial


@dataclass(frozen=True)
class Rival:
    """Another explanation that fits about as well, by where it differs from the chosen one."""

    switches: tuple[int, ...]
    meters: tuple[int, ...]
    extra_cost: float


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    iterations: tuple[int, ...] = ()  # interior-point iterations of each linearized problem
    settled: bool = True  # False if the search was cut short
    rivals: list[Rival] = field(default_factory=list)
    # For a changed switch, how much worse the best explanation is that leaves it as reported.
    evidence: dict[int, float] = field(default_factory=dict)
    # For a switch, how far the search looked for rivals, in cost.
    horizon: dict[int, float] = field(default_factory=dict)
    message: str = ""
    tested: bool = True  # False if statuses were set by a rule, without weighing the evidence
