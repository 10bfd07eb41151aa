"""The command that writes scans from a power flow."""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import fastse
from fastse.base.ids import listing
from fastse.base.text import counting
from fastse.cli.arguments import NewCommand, add_network_arguments, chosen, count_or_ids, word_or_ids
from fastse.cli.output import DONE, as_json, refuse_overwriting
from fastse.simulation.conditions import CONDITIONS, Conditions
from fastse.simulation.failures import MODES, Mode
from fastse.simulation.meter_plans import PLANS
from fastse.simulation.scan import SimulatedScan
from fastse.simulation.substations import LAYOUTS

_PASSED = (
    *("model", "seed", "vm_std_pu", "power_std_mw", "power_std_share", "gain_std", "metered_switches"),
    *("bad_data", "bad_data_sigmas", "wrong_statuses", "days", "step_minutes", "start", "missing"),
    *("theft_start", "pmus", "pmu_std_pu", "pmu_std_rad", "frames", "frame_rate", "off_nominal_hz"),
    *("conditions", "installation_seed", "parameter_std"),
)
# The numbers that default to the conditions' own: each one's placeholder and help.
_OF_THE_CONDITIONS = {
    "metered_voltages": ("SHARE", "share of the plan's voltmeters to keep"),
    "metered_injections": ("SHARE", "the same for its injections"),
    "metered_flows": ("SHARE", "the same for its branch ends"),
    "unmetered_area": ("SHARE", "share of substations in a neighbour's area, with no meters"),
    "power_std_added": ("SHARE", "share of the reading that adds to --power-std-mw"),
    "deviation_spread": ("SPREAD", "log-normal spread of the real deviations about the stated ones"),
    "power_gain_std": ("SHARE", "spread of the gain errors of powers and currents"),
    "phase_std_rad": ("RAD", "spread of the angles' constant errors"),
    "failed_share": ("SHARE", "share of meters that are reversed, zero or scaled"),
    "skew_seconds": ("SECONDS", "the most by which a substation's readings are late"),
    "load_ramp_std": ("SHARE", "how fast the loads move meanwhile, a second (0.001)"),
}


def register(command: NewCommand) -> None:
    parser = command("simulate", _simulate, "write noisy scans from a power flow")
    add = add_network_arguments(parser)
    add("--out", required=True, type=Path, metavar="FILE", help="the scan: .csv, .xlsx or .parquet")
    add("--meters", default="standard", metavar="PLAN", help=f"{', '.join(PLANS)}, or a measurement file")
    for name, metavar, job in (
        ("metered_switches", "SHARE", "share of switches with meters"),
        ("gain_std", "SHARE", "spread of the voltmeters' gain errors"),
        ("vm_std_pu", "PU", "deviation of the voltmeters"),
    ):
        add(_flag(name), type=float, default=getattr(Conditions, name), metavar=metavar, help=job)
    add("--power-std-mw", type=float, metavar="MW", help="deviation of the power meters (1%% of the base)")
    add("--power-std-share", type=float, metavar="SHARE", help="the same as a share of each reading instead")
    add("--seed", type=int, default=0)
    add("--no-noise", action="store_true", help="write exact readings")
    add("--bad-data", type=count_or_ids, default=0, metavar="N|ID,...", help="meters to put wrong")
    add("--bad-data-sigmas", type=float, default=25.0, metavar="K", help="by how many deviations")
    add("--wrong-statuses", type=count_or_ids, default=0, metavar="N|ID,...", help="switches to misreport")
    add("--switches-out", type=Path, metavar="FILE", help="the switch table as reported")
    add("--substations", choices=LAYOUTS, help="first expand every bus into a substation of this layout")
    add("--disconnectors", action="store_true", help="with one on each side of every breaker")
    add("--network-out", type=Path, metavar="FILE", help="the network as reported, in fastse's .json format")
    add("--days", type=float, help="write a series, in which the loads follow daily curves")
    add("--step-minutes", type=float, default=15.0, metavar="MINUTES", help="between scans")
    add("--start", default="2024-01-01", metavar="TIME", help="of the first scan")
    add("--missing", type=float, default=0.0, metavar="SHARE", help="share of readings to leave empty")
    for flag, metavar, job in (
        ("--under-metering", "BUS=SHARE", "make a bus's meters read this share of its load"),
        ("--connection", "BRANCH=POSITION,MW[,MVAR]", "tap an unmetered load off a line"),
    ):
        add(flag, type=_element_and_numbers, action="append", default=[], metavar=metavar, help=job)
    add("--theft-start", metavar="TIME", help="when the thefts begin")
    add("--forecast-out", type=Path, metavar="FILE", help="a forecast of the loads")
    add("--forecast-std", type=float, default=0.1, metavar="SHARE", help="the size of its errors")
    add("--pmus", type=word_or_ids("all", "fewest"), metavar="all|fewest|BUS,...", help="where PMUs are")
    add("--pmu-std-pu", type=float, default=0.002, metavar="PU", help="deviation of their magnitudes")
    add("--pmu-std-rad", type=float, default=0.0017, metavar="RAD", help="deviation of their angles")
    add("--frames", type=int, metavar="N", help="write a series of frames under steady loads")
    add("--frame-rate", type=float, default=50.0, metavar="HZ", help="frames a second")
    add("--off-nominal-hz", type=float, default=0.0, metavar="HZ", help="turns all angles as time passes")
    _add_field_arguments(parser.add_argument_group("field conditions").add_argument)


def _add_field_arguments(add: Callable[..., object]) -> None:
    add(
        "--conditions",
        choices=CONDITIONS,
        default="ideal",
        help="field: an inexact model and imperfect meters",
    )
    add("--installation-seed", type=int, metavar="SEED", help="for what lasts from day to day (--seed)")
    add(
        "--parameter-std",
        type=_numbers,
        metavar="X[,B,R]",
        help="relative errors of the branches' parameters",
    )
    for name, (metavar, job) in _OF_THE_CONDITIONS.items():
        add(_flag(name), type=float, metavar=metavar, help=job)
    for flag, metavar, job in (
        ("--failed-meter", "ID=MODE[,FACTOR]", f"make a meter fail: {', '.join(MODES)}"),
        ("--failed-group", "GROUP=MODE[,FACTOR]", "the same for a whole group, such as rtu4"),
    ):
        add(flag, type=_element_and_mode, action="append", default=[], metavar=metavar, help=job)
    add("--real-network-out", type=Path, metavar="FILE", help="the network that was read off, as .json")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(text: str) -> float | tuple[float, ...]:
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, not {text!r}") from None
    return values if len(values) > 1 else values[0]


def _element_and_numbers(text: str) -> tuple[str, float | tuple[float, ...]]:
    element, _, numbers = text.rpartition("=")
    with suppress(argparse.ArgumentTypeError):
        if element:
            return element, _numbers(numbers)
    raise argparse.ArgumentTypeError(f"expected an id, '=' and numbers, not {text!r}")


def _element_and_mode(text: str) -> tuple[str, Mode]:
    element, _, failure = text.rpartition("=")
    mode, comma, factor = failure.partition(",")
    with suppress(ValueError):
        if element:
            return element, (mode, float(factor)) if comma else mode
    raise argparse.ArgumentTypeError(f"expected ID=MODE or ID=scaled,FACTOR, not {text!r}")


def _each_once(flag: str, given: list[tuple[str, Any]], thing: str) -> dict[Any, Any]:
    for element, count in Counter(element for element, _ in given).items():
        if count > 1:
            raise fastse.InputError(f"{flag} names {element} more than once; it can hold only one {thing}")
    return dict(given)


def _meters(name: str) -> str | fastse.Measurements:
    if name in PLANS:
        return name
    if not Path(name).suffix and not Path(name).exists():
        raise fastse.InputError(f"--meters must be one of {', '.join(PLANS)}, or a file, not {name!r}")
    return fastse.read_measurements(name)


def _simulate(arguments: argparse.Namespace) -> int:
    refuse_overwriting(arguments)
    if arguments.disconnectors and not arguments.substations:
        raise fastse.InputError("--disconnectors needs --substations, which makes the breakers")
    if arguments.substations and not arguments.network_out:
        raise fastse.InputError("--substations makes a new network; name a file for it with --network-out")
    if arguments.wrong_statuses and not (arguments.switches_out or arguments.network_out):
        raise fastse.InputError("--wrong-statuses needs --switches-out or --network-out to hold them")
    network = fastse.read_network(arguments.network, arguments.switches)
    if arguments.substations:
        network = fastse.expand_substations(
            network, layout=arguments.substations, disconnectors=arguments.disconnectors
        )
    scan = fastse.simulate(
        network,
        _meters(arguments.meters),
        noise=not arguments.no_noise,
        under_metering=_each_once("--under-metering", arguments.under_metering, "theft"),
        connections=_each_once("--connection", arguments.connection, "theft"),
        failed_meters=_each_once("--failed-meter", arguments.failed_meter, "failure"),
        failed_groups=_each_once("--failed-group", arguments.failed_group, "failure"),
        forecast_std=arguments.forecast_std if arguments.forecast_out else None,
        **chosen(arguments, *_PASSED, *_OF_THE_CONDITIONS),
    )
    fastse.write_measurements(scan, arguments.out)
    if scan.forecast is not None:
        fastse.write_measurements(scan.forecast, arguments.forecast_out)
    if arguments.switches_out:
        fastse.write_switches(scan.reported.switches, arguments.switches_out)
    if arguments.network_out:
        fastse.save_network(scan.reported, arguments.network_out)
    if arguments.real_network_out:
        fastse.save_network(scan.truth.network, arguments.real_network_out)
    print(as_json(_as_dict(scan)) if arguments.json else "\n".join(_summary(scan, arguments.out)))
    return DONE


def _as_dict(scan: SimulatedScan) -> dict[str, Any]:
    truth = scan.truth
    return {
        "schema": 1,
        "rows": len(scan),
        "bad_data": truth.bad_data,
        "wrong_statuses": truth.wrong_statuses,
        "thefts": [asdict(theft) for theft in truth.thefts],
        "failures": [asdict(failure) for failure in truth.failures],
        "unmetered_buses": truth.unmetered_buses,
    }


def _summary(scan: SimulatedScan, path: Path) -> Iterator[str]:
    truth = scan.truth
    yield f"Wrote {len(scan):,} measurements to {path}."
    for name, ids in (("bad data", truth.bad_data), ("wrong statuses", truth.wrong_statuses)):
        if ids:
            yield f"Planted {name}: {', '.join(map(str, ids))}."
    yield from (f"Planted {theft}." for theft in truth.thefts)
    if truth.failures:
        yield f"Planted {counting(len(truth.failures), 'failed meter')}: {listing(truth.failures)}."
    if buses := truth.unmetered_buses:
        yield f"Left {counting(len(buses), 'bus')} without meters: {listing(buses)}."
