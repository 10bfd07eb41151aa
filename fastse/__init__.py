"""Power system state estimation that says what is wrong."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Each name is imported on first use, so that a job waits only for the modules that it needs.
_EXPORTS = {
    "base.errors": "FastSEError InputError MissingExtraError PowerFlowError",
    "coestimation": "coestimate",
    "converters": "ConversionWarning from_pandapower from_power_grid_model from_pypowsybl "
    "pandapower_results power_grid_model_results",
    "diagnosis": "diagnose",
    "diagnosis.result": "Diagnosis",
    "estimation.batch": "Batch",
    "estimation.estimator": "Estimator estimate",
    "hypotheses.findings": "Finding",
    "io": "ReadingWarning read_calibration read_measurements read_network "
    "save_calibration save_network write_measurements write_switches",
    "losses": "find_losses",
    "losses.result": "Losses",
    "model.calibration": "Calibration",
    "model.measurements": "Measurements",
    "model.network": "Branches Buses Generators Network Switches",
    "model.prior": "Prior",
    "model.tap_steps": "TapSteps",
    "observability": "observe",
    "observability.result": "Observability",
    "profiling": "Profile profile",
    "report": "plot write_report",
    "results.result": "Result",
    "simulation": "simulate",
    "simulation.substations": "expand_substations",
}

if TYPE_CHECKING:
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
else:

    def __getattr__(name):
        for module, names in _EXPORTS.items():
            if name in names.split():
                globals()[name] = value = getattr(_import_module(f"{__name__}.{module}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})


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
