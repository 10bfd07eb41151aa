"""The arguments that commands share."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fastse
from fastse.cli.output import refuse_overwriting
from fastse.engine import options
from fastse.io import read_plan, read_switches
from fastse.io.tables import dates
from fastse.observability import no_measurements

Run = Callable[[argparse.Namespace], int]
NewCommand = Callable[[str, Run, str], argparse.ArgumentParser]  # from its name, function and job

SOLVER_OPTIONS = (
    "model",
    "method",
    "backend",
    "tolerance",
    "max_iterations",
    "zero_injection",
    "threshold",
    "parameter_std",
    "estimate_taps",
)


def add_network_arguments(parser: argparse.ArgumentParser) -> Callable[..., object]:
    add = parser.add_argument
    add(
        "network",
        metavar="NETWORK",
        help="a bundled case, or a file of fastse, MATPOWER, pandapower, power-grid-model or pypowsybl",
    )
    add("--switches", metavar="FILE", help="a switch table to add to the network")
    add("--model", choices=options.MODELS, default="ac")
    return add


def add_scan_arguments(
    parser: argparse.ArgumentParser, *, optional: bool = False, judging: bool = True
) -> Callable[..., object]:
    """A command that is not `judging` the scan takes neither --threshold nor --report."""
    add = add_network_arguments(parser)
    add(
        "measurements",
        metavar="MEASUREMENTS",
        nargs="?" if optional else None,
        help="a .csv, .xlsx or .parquet table",
    )
    add("--plan", metavar="FILE", help="describes the meters, if MEASUREMENTS has only their readings")
    add("--encoding", metavar="NAME", help="the code page of tables that are not UTF-8, such as cp1252")
    add("--date-order", choices=dates.ORDERS, help="where the dates leave it in doubt")
    add(
        "--out",
        type=_file_or_folder,
        metavar="PATH",
        help="a JSON file, the main table, or a folder for all tables",
    )
    add("--zero-injection", type=word_or_ids("auto", "none"), default="auto", metavar="auto|none|BUS,...")
    if not judging:
        return add
    add(
        "--threshold",
        type=float,
        help="the significant normalized residual (default: 1%% false alarms a scan)",
    )
    add(
        "--calibration",
        metavar="FILE",
        help="correct the readings by this file of diagnose --calibration-out",
    )
    add("--report", metavar="FILE", help="also write the result as one HTML page, with plots")
    return add


def add_analysis_arguments(
    parser: argparse.ArgumentParser, parameter_std: float | str = 0.0
) -> Callable[..., object]:
    add = add_scan_arguments(parser)
    add("--method", choices=options.METHODS, default="tableau")
    add("--backend", choices=options.BACKENDS, default="native")
    add_iteration_arguments(parser)
    add(
        "--parameter-std",
        type=_share_or_auto,
        default=parameter_std,
        metavar="auto|SHARE",
        help=f"how uncertain the network's impedances are, such as 0.02 (default: {parameter_std})",
    )
    add(
        "--estimate-taps", type=word_or_ids("all"), metavar="all|BRANCH,...", help="take these taps as states"
    )
    return add


def add_iteration_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tolerance", type=float, default=1e-6, help="on the largest state update, in pu and radians")
    add("--max-iterations", type=int, default=50, metavar="N")


def chosen(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """These arguments, as keywords of the same names."""
    return {name: getattr(arguments, name) for name in names}


def read_inputs(
    arguments: argparse.Namespace, *, values_needed: bool = True
) -> tuple[fastse.Network, fastse.Measurements]:
    network = network_of(arguments)
    return network, measurements_of(arguments, network, values_needed=values_needed)


def network_of(arguments: argparse.Namespace) -> fastse.Network:
    refuse_overwriting(arguments)
    switches = read_switches(arguments.switches, encoding=arguments.encoding) if arguments.switches else None
    return fastse.read_network(arguments.network, switches)


def measurements_of(
    arguments: argparse.Namespace, network: fastse.Network, *, values_needed: bool = True
) -> fastse.Measurements:
    if arguments.measurements is None:
        return no_measurements()
    how = {"network": network, "encoding": arguments.encoding, "date_order": arguments.date_order}
    if values_needed or arguments.plan:
        return calibrating(arguments)(
            fastse.read_measurements(arguments.measurements, plan=arguments.plan, **how)
        )
    return read_plan(arguments.measurements, **how)


def calibrating(arguments: argparse.Namespace) -> Callable[[fastse.Measurements], fastse.Measurements]:
    path = getattr(arguments, "calibration", None)
    return fastse.read_calibration(path).apply if path else lambda measurements: measurements


def _file_or_folder(text: str) -> Path:
    if not text or (text.endswith(("/", os.sep)) and not os.path.isdir(os.path.expanduser(text))):
        raise argparse.ArgumentTypeError(f"there is no folder {text!r}")
    return Path(text).expanduser()


def _share_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a share such as 0.02") from None


def _ids(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def count_or_ids(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else _ids(text)


def word_or_ids(*words: str) -> Callable[[str], str | list[str]]:
    return lambda text: text if text in words else _ids(text)
