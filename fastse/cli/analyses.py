"""The commands that look for errors: coestimate, diagnose and demo."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path

import fastse
from fastse import diagnosis
from fastse.cli import demo
from fastse.cli.arguments import SOLVER_OPTIONS, NewCommand, add_analysis_arguments, chosen, read_inputs
from fastse.cli.output import DONE, as_json, deliver, exit_status
from fastse.coestimation.identification import IDENTIFICATIONS
from fastse.model.series import is_series


def register(command: NewCommand) -> None:
    parser = command("coestimate", _coestimate, "estimate the state and the switch statuses")
    _add_arguments(parser, IDENTIFICATIONS)

    parser = command("diagnose", _diagnose, "say what is wrong with a scan or the network")
    add = _add_arguments(parser, diagnosis.IDENTIFICATIONS)
    add("--network-out", type=Path, metavar="FILE", help="the corrected network, in fastse's .json format")
    add("--measurements-out", type=Path, metavar="FILE", help="the measurements without those found wrong")
    add(
        "--calibration-out",
        type=Path,
        metavar="FILE",
        help="of a series: the meters' gains and deviations, as .json",
    )

    command("demo", _demo, "find a wrong breaker status and a bad meter in a bundled case")


def _add_arguments(
    parser: argparse.ArgumentParser, identifications: Collection[str]
) -> Callable[..., object]:
    add = add_analysis_arguments(parser, "auto")
    add("--identify", choices=identifications, default="hypotheses", help="how wrong statuses are found")
    return add


def _coestimate(arguments: argparse.Namespace) -> int:
    result = fastse.coestimate(*read_inputs(arguments), **chosen(arguments, *SOLVER_OPTIONS, "identify"))
    deliver(result, arguments)
    return exit_status(result.converged, result.complete)


def _diagnose(arguments: argparse.Namespace) -> int:
    network, measurements = read_inputs(arguments)
    if arguments.calibration_out and not is_series(measurements):
        raise fastse.InputError(f"--calibration-out needs a series, and {arguments.measurements} is one scan")
    if arguments.calibration_out and arguments.calibration:
        raise fastse.InputError(
            "a new calibration needs the readings as they were taken; leave out --calibration"
        )
    result = fastse.diagnose(network, measurements, **chosen(arguments, *SOLVER_OPTIONS, "identify"))
    if arguments.network_out:
        fastse.save_network(result.network, arguments.network_out)
    if arguments.calibration_out:
        fastse.save_calibration(result.calibration, arguments.calibration_out)
    if arguments.measurements_out:
        fastse.write_measurements(result.corrected_measurements, arguments.measurements_out)
    deliver(result, arguments)
    return exit_status(result.converged, result.complete)


def _demo(arguments: argparse.Namespace) -> int:
    story, result = demo.run()
    print(as_json(result.to_dict()) if arguments.json else story)
    return DONE
