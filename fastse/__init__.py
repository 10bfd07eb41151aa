"""Power system state estimation that says what is wrong."""

from fastse.base.errors import FastSEError, InputError, MissingExtraError, PowerFlowError
from fastse.coestimation import coestimate
from fastse.converters import (
    ConversionWarning,
    from_pandapower,
    from_power_grid_model,
    from_pypowsybl,
    pandapower_results,
    power_grid_model_results,
)
from fastse.diagnosis import diagnose
from fastse.diagnosis.result import Diagnosis
from fastse.estimation.batch import Batch
from fastse.estimation.estimator import Estimator, estimate
from fastse.hypotheses.findings import Finding
from fastse.io import (
    ReadingWarning,
    read_calibration,
    read_measurements,
    read_network,
    save_calibration,
    save_network,
    write_measurements,
    write_switches,
)
from fastse.losses import find_losses
from fastse.losses.result import Losses
from fastse.model.calibration import Calibration
from fastse.model.measurements import Measurements
from fastse.model.network import Branches, Buses, Generators, Network, Switches
from fastse.model.prior import Prior
from fastse.model.tap_steps import TapSteps
from fastse.observability import observe
from fastse.observability.result import Observability
from fastse.profiling import Profile, profile
from fastse.report import plot, write_report
from fastse.results.result import Result
from fastse.simulation import simulate
from fastse.simulation.substations import expand_substations

__all__ = [
    "Batch",
    "Branches",
    "Buses",
    "Calibration",
    "ConversionWarning",
    "Diagnosis",
    "Estimator",
    "FastSEError",
    "Finding",
    "Generators",
    "InputError",
    "Losses",
    "Measurements",
    "MissingExtraError",
    "Network",
    "Observability",
    "PowerFlowError",
    "Prior",
    "Profile",
    "ReadingWarning",
    "Result",
    "Switches",
    "TapSteps",
    "coestimate",
    "diagnose",
    "estimate",
    "expand_substations",
    "find_losses",
    "from_pandapower",
    "from_power_grid_model",
    "from_pypowsybl",
    "observe",
    "pandapower_results",
    "plot",
    "power_grid_model_results",
    "profile",
    "read_calibration",
    "read_measurements",
    "read_network",
    "save_calibration",
    "save_network",
    "simulate",
    "write_measurements",
    "write_report",
    "write_switches",
]
