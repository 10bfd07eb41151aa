"""The commands that estimate a scan: estimate, coestimate, diagnose and demo."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fastse
from fastse import demo, diagnosis, options
from fastse.cli.arguments import SOLVER_OPTIONS, NewCommand, add_analysis_arguments, read_inputs
from fastse.cli.estimate import estimate_file
from fastse.cli.output import DONE, as_json, deliver, exit_status
from fastse.statuses.identification import IDENTIFICATIONS


def register(command: NewCommand) -> None:
    add = add_analysis_arguments(command("estimate", _estimate, "estimate the state from a scan or a series"))
    add("--estimator", choices=options.ESTIMATORS, default="wls", help="lav and huber resist bad data")
    add("--remove-bad-data", action="store_true", help="leave out bad meters and estimate again")
    add(
        "--pseudo-measurements",
        action="store_true",
        help="stand in for missing meters with the network's loads",
    )
    add("--workers", type=int, metavar="N", help="threads for a series (1)")
    add("--scheduler", metavar="ADDRESS", help="estimate a series on this Dask cluster")

    add = add_analysis_arguments(
        command("coestimate", _coestimate, "estimate the state and the switch statuses")
    )
    add("--identify", choices=IDENTIFICATIONS, default="hypotheses", help="how wrong statuses are found")

    add = add_analysis_arguments(
        command("diagnose", _diagnose, "say what is wrong with a scan or the network")
    )
    add(
        "--identify",
        choices=diagnosis.IDENTIFICATIONS,
        default="hypotheses",
        help="how wrong statuses are found",
    )
    add("--network-out", type=Path, metavar="FILE", help="the corrected network, in fastse's .json format")
    add("--measurements-out", type=Path, metavar="FILE", help="the measurements without those found wrong")

    command("demo", _demo, "find a wrong breaker status and a bad meter in a bundled case")


def _estimate(arguments: argparse.Namespace) -> int:
    return estimate_file(arguments, _chosen(arguments, "estimator", "remove_bad_data", "pseudo_measurements"))


def _coestimate(arguments: argparse.Namespace) -> int:
    return _analyse(arguments, fastse.coestimate, "identify")


def _diagnose(arguments: argparse.Namespace) -> int:
    def diagnose_and_save(*inputs: Any, **options: Any) -> fastse.Result:
        result = fastse.diagnose(*inputs, **options)
        if arguments.network_out:
            fastse.save_network(result.network, arguments.network_out)
        if arguments.measurements_out:
            fastse.write_measurements(result.corrected_measurements, arguments.measurements_out)
        return result

    return _analyse(arguments, diagnose_and_save, "identify")


def _analyse(arguments: argparse.Namespace, analysis: Callable[..., fastse.Result], *own_options: str) -> int:
    result = analysis(*read_inputs(arguments), **_chosen(arguments, *own_options))
    deliver(result, arguments)
    return exit_status(result.converged, result.complete)


def _chosen(arguments: argparse.Namespace, *own_options: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in (*SOLVER_OPTIONS, *own_options)}


def _demo(arguments: argparse.Namespace) -> int:
    story, result = demo.run()
    print(as_json(result.to_dict()) if arguments.json else story)
    return DONE
