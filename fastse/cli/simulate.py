"""The command that writes scans from a power flow."""

import argparse
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import fastse
from fastse.base.ids import Id
from fastse.cli.arguments import NewCommand, add_network_arguments, chosen, count_or_ids, word_or_ids
from fastse.cli.output import DONE, as_json, refuse_overwriting
from fastse.simulation.meter_plans import PLANS
from fastse.simulation.substations import LAYOUTS

_PASSED = (
    *("model", "seed", "vm_std_pu", "power_std_mw", "power_std_share", "gain_std", "metered_switches"),
    *("bad_data", "bad_data_sigmas", "wrong_statuses", "days", "step_minutes", "start", "missing"),
    *("theft_start", "pmus", "pmu_std_pu", "pmu_std_rad", "frames", "frame_rate", "off_nominal_hz"),
)


def register(command: NewCommand) -> None:
    add = add_network_arguments(command("simulate", _simulate, "write noisy scans from a power flow"))
    add("--out", required=True, type=Path, metavar="FILE", help="the scan: .csv, .xlsx or .parquet")
    add("--meters", default="standard", metavar="PLAN", help=f"{', '.join(PLANS)}, or a measurement file")
    add("--metered-switches", type=float, default=1.0, metavar="SHARE", help="share of switches with meters")
    add("--vm-std-pu", type=float, default=0.004, metavar="PU", help="deviation of the voltmeters")
    add("--power-std-mw", type=float, metavar="MW", help="deviation of the power meters (1%% of the base)")
    add("--power-std-share", type=float, metavar="SHARE", help="the same as a share of each reading instead")
    add("--gain-std", type=float, default=0.0, metavar="SHARE", help="spread of the voltmeters' gain errors")
    add("--seed", type=int, default=0)
    add("--no-noise", action="store_true", help="write exact readings")
    add("--bad-data", type=count_or_ids, default=0, metavar="N|ID,...", help="meters to put wrong")
    add("--bad-data-sigmas", type=float, default=25.0, metavar="K", help="by how many deviations")
    add("--wrong-statuses", type=count_or_ids, default=0, metavar="N|ID,...", help="switches to misreport")
    add("--switches-out", type=Path, metavar="FILE", help="the switch table as reported")
    add("--substations", choices=LAYOUTS, help="first expand every bus into a substation of this layout")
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


def _element_and_numbers(text: str) -> tuple[str, float | tuple[float, ...]]:
    element, _, numbers = text.rpartition("=")
    try:
        values = tuple(map(float, numbers.split(",")))
    except ValueError:
        values = ()
    if not (element and values):
        raise argparse.ArgumentTypeError(f"expected an id, '=' and numbers, not {text!r}")
    return element, values if len(values) > 1 else values[0]


def _each_once(flag: str, given: list[tuple[str, Any]]) -> dict[Id, Any]:
    for element, count in Counter(element for element, _ in given).items():
        if count > 1:
            raise fastse.InputError(f"{flag} names {element} more than once; it can hold only one theft")
    return dict(given)


def _meters(name: str) -> str | fastse.Measurements:
    if name in PLANS:
        return name
    if not Path(name).suffix and not Path(name).exists():
        raise fastse.InputError(f"--meters must be one of {', '.join(PLANS)}, or a file, not {name!r}")
    return fastse.read_measurements(name)


def _simulate(arguments: argparse.Namespace) -> int:
    refuse_overwriting(arguments)
    if arguments.substations and not arguments.network_out:
        raise fastse.InputError("--substations makes a new network; name a file for it with --network-out")
    if arguments.wrong_statuses and not (arguments.switches_out or arguments.network_out):
        raise fastse.InputError("--wrong-statuses needs --switches-out or --network-out to hold them")
    network = fastse.read_network(arguments.network, arguments.switches)
    if arguments.substations:
        network = fastse.expand_substations(network, layout=arguments.substations)
    scan = fastse.simulate(
        network,
        _meters(arguments.meters),
        noise=not arguments.no_noise,
        under_metering=_each_once("--under-metering", arguments.under_metering),
        connections=_each_once("--connection", arguments.connection),
        forecast_std=arguments.forecast_std if arguments.forecast_out else None,
        **chosen(arguments, *_PASSED),
    )
    fastse.write_measurements(scan, arguments.out)
    if scan.forecast is not None:
        fastse.write_measurements(scan.forecast, arguments.forecast_out)
    if arguments.switches_out:
        fastse.write_switches(scan.reported.switches, arguments.switches_out)
    if arguments.network_out:
        fastse.save_network(scan.reported, arguments.network_out)

    errors = {"bad_data": scan.truth.bad_data, "wrong_statuses": scan.truth.wrong_statuses}
    if arguments.json:
        thefts = [asdict(theft) for theft in scan.truth.thefts]
        print(as_json({"schema": 1, "rows": len(scan), **errors, "thefts": thefts}))
        return DONE
    print(f"Wrote {len(scan):,} measurements to {arguments.out}.")
    for name, ids in errors.items():
        if ids:
            print(f"Planted {name.replace('_', ' ')}: {', '.join(map(str, ids))}.")
    for theft in scan.truth.thefts:
        print(f"Planted {theft}.")
    return DONE
