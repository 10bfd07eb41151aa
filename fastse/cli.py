"""The command line."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba.core import event

import fastse
from fastse import demo, diagnosis, options
from fastse.coestimation import IDENTIFICATIONS
from fastse.io import atomic_path, write_table
from fastse.meter_plans import PLANS
from fastse.substations import LAYOUTS

DONE, BAD_INPUT, NO_ESTIMATE, PARTIAL_ESTIMATE = 0, 2, 3, 4

_TABLE_SUFFIXES = (".csv", ".xlsx", ".parquet")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with _announcing_compilation():
            status = arguments.run(arguments)
        sys.stdout.flush()
    except fastse.FastSEError as error:
        print(f"fastse: {error}", file=sys.stderr)
        return NO_ESTIMATE if isinstance(error, fastse.PowerFlowError) else BAD_INPUT
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastse",
        description=fastse.__doc__,
        epilog="Exit status: 0 done, whatever was found; 2 bad input; 3 no estimate; 4 a partial estimate.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], int], job: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        subparser.add_argument(
            "--json", action="store_true", help="print one JSON object instead of a summary"
        )
        subparser.set_defaults(run=run)
        return subparser

    add = _add_analysis_arguments(command("estimate", _estimate, "estimate the state from a scan"))
    add("--estimator", choices=options.ESTIMATORS, default="wls", help="lav and huber resist bad data")
    add("--remove-bad-data", action="store_true", help="leave out bad meters and estimate again")

    add = _add_analysis_arguments(
        command("coestimate", _coestimate, "estimate the state and the switch statuses")
    )
    add("--identify", choices=IDENTIFICATIONS, default="hypotheses", help="how wrong statuses are found")

    add = _add_analysis_arguments(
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

    add = _add_network_arguments(command("simulate", _simulate, "write a noisy scan from a power flow"))
    add("--out", required=True, type=Path, metavar="FILE", help="the scan: .csv, .xlsx or .parquet")
    add("--meters", default="standard", metavar="PLAN", help=f"{', '.join(PLANS)}, or a measurement file")
    add("--metered-switches", type=float, default=1.0, metavar="SHARE", help="share of switches with meters")
    add("--vm-std-pu", type=float, default=0.004, metavar="PU", help="deviation of the voltmeters")
    add("--power-std-mw", type=float, metavar="MW", help="deviation of the power meters (1%% of the base)")
    add("--seed", type=int, default=0)
    add("--no-noise", action="store_true", help="write exact readings")
    add("--bad-data", type=_count_or_ids, default=0, metavar="N|ID,...", help="meters to put wrong")
    add("--bad-data-sigmas", type=float, default=25.0, metavar="K", help="by how many deviations")
    add("--wrong-statuses", type=_count_or_ids, default=0, metavar="N|ID,...", help="switches to misreport")
    add("--switches-out", type=Path, metavar="FILE", help="the switch table as reported")
    add("--substations", choices=LAYOUTS, help="first expand every bus into a substation of this layout")
    add("--network-out", type=Path, metavar="FILE", help="the network as reported, in fastse's .json format")

    command("demo", _demo, "find a wrong breaker status and a bad meter in a bundled case")
    return parser


def _add_network_arguments(parser: argparse.ArgumentParser) -> Callable[..., object]:
    add = parser.add_argument
    add(
        "network",
        metavar="NETWORK",
        help="a MATPOWER .m or .mat case, a fastse .json file, or a bundled case",
    )
    add("--switches", metavar="FILE", help="a switch table to add to the network")
    add("--model", choices=options.MODELS, default="ac")
    return add


def _add_analysis_arguments(parser: argparse.ArgumentParser) -> Callable[..., object]:
    add = _add_network_arguments(parser)
    add("measurements", metavar="MEASUREMENTS", help="a .csv, .xlsx or .parquet table")
    add(
        "--out",
        type=_file_or_folder,
        metavar="PATH",
        help="a JSON file, a table of the buses, or a folder for all tables",
    )
    add("--method", choices=options.METHODS, default="tableau")
    add("--backend", choices=options.BACKENDS, default="native")
    add("--tolerance", type=float, default=1e-6, help="on the largest state update, in pu and radians")
    add("--max-iterations", type=int, default=50, metavar="N")
    add("--zero-injection", type=_rule_or_buses, default="auto", metavar="auto|none|BUS,...")
    add(
        "--threshold",
        type=float,
        help="the significant normalized residual (default: 1%% false alarms a scan)",
    )
    return add


def _file_or_folder(text: str) -> Path:
    if not text or (text.endswith(("/", os.sep)) and not os.path.isdir(os.path.expanduser(text))):
        raise argparse.ArgumentTypeError(f"there is no folder {text!r}")
    return Path(text).expanduser()


def _ids(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def _count_or_ids(text: str) -> int | list[str]:
    return int(text) if text.isdecimal() else _ids(text)


def _rule_or_buses(text: str) -> str | list[str]:
    return text if text in ("auto", "none") else _ids(text)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"fastse {metadata.version('fastse')}")
        parser.exit()


def _estimate(arguments: argparse.Namespace) -> int:
    return _analyse(arguments, fastse.estimate, "estimator", "remove_bad_data")


def _coestimate(arguments: argparse.Namespace) -> int:
    return _analyse(arguments, fastse.coestimate, "identify")


def _diagnose(arguments: argparse.Namespace) -> int:
    outputs = (arguments.out, arguments.network_out, arguments.measurements_out)
    _refuse_overwriting(outputs, (arguments.network, arguments.measurements, arguments.switches))

    def diagnose_and_save(*inputs: Any, **options: Any) -> fastse.Result:
        result = fastse.diagnose(*inputs, **options)
        if arguments.network_out:
            fastse.save_network(result.network, arguments.network_out)
        if arguments.measurements_out:
            fastse.write_measurements(result.corrected_measurements, arguments.measurements_out)
        return result

    return _analyse(arguments, diagnose_and_save, "identify")


def _analyse(arguments: argparse.Namespace, analysis: Callable[..., fastse.Result], *own_options: str) -> int:
    shared = ("model", "method", "backend", "tolerance", "max_iterations", "zero_injection", "threshold")
    inputs = (arguments.network, arguments.measurements, arguments.switches)
    _refuse_overwriting([arguments.out], inputs)
    network = fastse.read_network(arguments.network, arguments.switches)
    scan = fastse.read_measurements(arguments.measurements)
    result = analysis(network, scan, **{name: getattr(arguments, name) for name in (*shared, *own_options)})
    if arguments.out:
        _write_result(result, arguments.out, inputs)
    print(_as_json(result.to_dict()) if arguments.json else result.summary())
    for message in result.messages if arguments.json else ():
        print(f"fastse: {message}", file=sys.stderr)
    return DONE if result.complete else PARTIAL_ESTIMATE if result.converged else NO_ESTIMATE


def _as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, allow_nan=False)


def _write_result(result: fastse.Result, path: Path, inputs: Sequence[str | None]) -> None:
    if path.is_dir():
        tables = {path / f"{name}.csv": columns for name, columns in result._tables().items()}
        _refuse_overwriting(list(tables), inputs)
        for file, columns in tables.items():
            write_table(columns, file)
    elif path.suffix.lower() in _TABLE_SUFFIXES:
        write_table(result._tables()["buses"], path)
    else:
        with atomic_path(path) as scratch:
            scratch.write_text(_as_json(result.to_dict()) + "\n")


def _refuse_overwriting(outputs: Sequence[Path | None], inputs: Sequence[str | None]) -> None:
    taken = [Path(name).expanduser() for name in inputs if name and os.path.exists(os.path.expanduser(name))]
    for output in (path.expanduser() for path in outputs if path):
        for other in taken:
            if output.resolve() == other.resolve() or (
                output.exists() and other.exists() and output.samefile(other)
            ):
                raise fastse.InputError(
                    f"{output}: writing this would overwrite {other}; choose another name"
                )
        taken.append(output)


def _simulate(arguments: argparse.Namespace) -> int:
    outputs = (arguments.out, arguments.switches_out, arguments.network_out)
    _refuse_overwriting(outputs, (arguments.network, arguments.switches, arguments.meters))
    if arguments.substations and not arguments.network_out:
        raise fastse.InputError("--substations makes a new network; name a file for it with --network-out")
    if arguments.wrong_statuses and not (arguments.switches_out or arguments.network_out):
        raise fastse.InputError("--wrong-statuses needs --switches-out or --network-out to hold them")
    network = fastse.read_network(arguments.network, arguments.switches)
    if arguments.substations:
        network = fastse.expand_substations(network, layout=arguments.substations)
    passed = ("model", "seed", "vm_std_pu", "power_std_mw", "metered_switches", "bad_data", "bad_data_sigmas")
    scan = fastse.simulate(
        network,
        arguments.meters if arguments.meters in PLANS else fastse.read_measurements(arguments.meters),
        noise=not arguments.no_noise,
        wrong_statuses=arguments.wrong_statuses,
        **{name: getattr(arguments, name) for name in passed},
    )
    fastse.write_measurements(scan, arguments.out)
    if arguments.switches_out:
        fastse.write_switches(scan.reported.switches, arguments.switches_out)
    if arguments.network_out:
        fastse.save_network(scan.reported, arguments.network_out)

    planted = {"bad_data": scan.truth.bad_data, "wrong_statuses": scan.truth.wrong_statuses}
    lines = [f"Wrote {len(scan):,} measurements to {arguments.out}."]
    lines += [
        f"Planted {name.replace('_', ' ')}: {', '.join(map(str, ids))}."
        for name, ids in planted.items()
        if ids
    ]
    print(_as_json({"schema": 1, "rows": len(scan)} | planted) if arguments.json else "\n".join(lines))
    return DONE


def _demo(arguments: argparse.Namespace) -> int:
    story, result = demo.run()
    print(_as_json(result.to_dict()) if arguments.json else story)
    return DONE


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    class Announcer(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                print("fastse: compiling kernels. This takes up to a minute, and only once.", file=sys.stderr)
            self.announced = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
