"""The kinds of error. Each file gives one kind's columns, prior odds, correction and sentence.

Wrong switch statuses are sought in sets by `coestimation`, and thefts over time by `losses`.
"""

from fastse.hypotheses.kinds.bad_measurement import BadMeters
from fastse.hypotheses.kinds.branch_status import WrongBranchStatus
from fastse.hypotheses.kinds.bus_split import BusSplit
from fastse.hypotheses.kinds.failed_group import FailedGroup
from fastse.hypotheses.kinds.impedance import WrongImpedance
from fastse.hypotheses.kinds.phase_shift import WrongPhaseShift
from fastse.hypotheses.kinds.shunt import WrongShunt
from fastse.hypotheses.kinds.tap import WrongTap

KINDS = (
    WrongTap,
    WrongPhaseShift,
    WrongImpedance,
    WrongShunt,
    WrongBranchStatus,
    BadMeters,
    FailedGroup,
    BusSplit,
)
