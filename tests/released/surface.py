"""Describes the public interface of whichever fastse is installed.

At each release, record it with `python tests/released/surface.py tests/released/surface.json`.
"""

import argparse
import inspect
import io
import json
import sys
import tempfile
from collections import defaultdict
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import pandas as pd

import fastse
import fastse.io
from fastse import cli

# Users construct these. Only fastse constructs the other classes, so their constructors may change.
CONSTRUCTED = (
    "Branches",
    "Buses",
    "Estimator",
    "Generators",
    "Measurements",
    "Network",
    "Prior",
    "Switches",
    "TapSteps",
)

# Between them, these give every list in the JSON an entry. Each line may read the files of those before it.
RUNS = """
simulate ieee24_b --seed 1 --wrong-statuses D5 --bad-data p_branch7_from --out scan.csv --switches-out sw.csv
simulate ieee14 --meters injections --out thin.csv --pmus 2
simulate feeder33 --meters feeder --days 0.05 --under-metering 8=0.2 --connection 20=0.5,0.2 --vm-std-pu 1e-4
    --power-std-share 0.005 --out thefts.csv --forecast-out forecast.csv
estimate ieee24_b scan.csv --switches sw.csv --out estimate
estimate ieee14 pair.csv --zero-injection none
estimate ieee14 series.csv --zero-injection none
estimate ieee14 series.csv --out series
coestimate ieee24_b scan.csv --switches sw.csv --out coestimate
coestimate ieee14 pair.csv --zero-injection none
diagnose ieee24_b scan.csv --switches sw.csv --out diagnose
diagnose ieee14 pair.csv --zero-injection none
observe ieee14 thin.csv --max-k 2
observe ieee14 --place pmus --out observe
losses feeder33 thefts.csv --forecast forecast.csv --out losses
losses ieee24_b scan.csv --switches sw.csv
losses ieee14 pair.csv --zero-injection none
profile substation5 small.csv --repeats 1 --sweep brief --out profile
demo
compile
"""


def describe():
    exported = {name: getattr(fastse, name) for name in fastse.__all__}
    exported["io.read_switches"] = fastse.io.read_switches
    samples = _samples()
    classes = {name: value for name, value in exported.items() if inspect.isclass(value)}
    classes |= {name: type(sample) for name, sample in samples.items() if name not in classes}
    members = {name: _members(samples.get(name, kind), kind) for name, kind in classes.items()}

    callables = {name: value for name, value in exported.items() if name not in classes}
    callables |= {name: classes[name] for name in CONSTRUCTED}
    tables = {}
    for owner, of_owner in members.items():
        for name, value in of_owner.items():
            if (inspect.isfunction(value) or inspect.ismethod(value)) and not name.startswith("_"):
                callables[f"{owner}.{name}"] = value
            elif isinstance(value, pd.DataFrame):
                tables[f"{owner}.{name}"] = list(value.columns)
        if "to_frame" in of_owner:
            tables[f"{owner}.to_frame()"] = list(of_owner["to_frame"]().columns)

    keys, files = _outputs()
    return {
        "names": {"fastse": sorted(exported)},
        "parameters": {name: _parameters(function) for name, function in callables.items()},
        "bases": {name: _public_bases(kind) for name, kind in classes.items()},
        "attributes": {name: sorted(of_owner) for name, of_owner in members.items()},
        "columns": tables,
        "arguments": dict(_arguments("fastse", cli._parser())),
        "json": keys,
        "files": files,
    }


def _samples():
    """An instance of each class. One that is not exported is named by where a user finds it."""
    scan = fastse.simulate(fastse.read_network("ieee24_b"), wrong_statuses=["D5"], bad_data=["p_bus3"])
    network, feeder = scan.reported, fastse.read_network("feeder33")
    thefts = fastse.simulate(feeder, "feeder", days=0.05, under_metering={8: 0.2}, power_std_share=0.005)
    estimator, diagnosis = fastse.Estimator(network, scan), fastse.diagnose(network, scan)
    losses, small = fastse.find_losses(feeder, thefts), fastse.read_network("substation5")
    observability = fastse.observe(small, place="pmus")
    return {
        "Batch": estimator.estimate_many(),
        "Branches": network.branches,
        "Buses": network.buses,
        "Diagnosis": diagnosis,
        "Diagnosis.zones[]": diagnosis.zones[0],
        "Estimator": estimator,
        "Finding": diagnosis.findings[0],
        "Generators": network.generators,
        "Losses": losses,
        "Losses.findings[]": next(found for found in losses.findings if found.kind == "under_metering"),
        "Measurements": scan.replace(),
        "Network": network,
        "Observability": observability,
        "Observability.placement": observability.placement,
        "Prior": fastse.Prior(),
        "Profile": fastse.profile(small, fastse.simulate(small), repeats=1, sweep="none"),
        "Result": estimator.estimate(),
        "Switches": network.switches,
        "TapSteps": network.tap_steps,
        "simulate()": scan,
        "simulate().truth": scan.truth,
        "simulate().truth.thefts[]": thefts.truth.thefts[0],
    }


def _members(sample, kind):
    """The public ones, without those that every exception has, and with the operators that users rely on."""
    names = {name for name in dir(sample) if not name.startswith("_")} - set(dir(Exception))
    names |= {"__getitem__", "__iter__", "__len__"} & set(dir(kind))
    return {name: getattr(sample, name) for name in names}


def _public_bases(kind):
    exported = [getattr(fastse, name) for name in fastse.__all__]
    bases = (base for base in kind.__mro__[1:-1] if base in exported or base.__module__ == "builtins")
    return [base.__name__ for base in bases]


def _parameters(function):
    """As they are written in Python, without annotations: ["network", "*", "model='ac'"]."""
    written, previous = [], None
    for parameter in inspect.signature(function).parameters.values():
        kind = parameter.kind
        if previous == parameter.POSITIONAL_ONLY != kind:
            written.append("/")
        if kind == parameter.KEYWORD_ONLY and previous not in (kind, parameter.VAR_POSITIONAL):
            written.append("*")
        written.append(str(parameter.replace(annotation=parameter.empty)))
        previous = kind
    return written + ["/"] * (previous == inspect.Parameter.POSITIONAL_ONLY)


def _arguments(command, parser):
    """Each flag by its name, and each positional argument by its number."""
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield name, {}
                yield from _arguments(name, subparser)
        elif not isinstance(action, argparse._HelpAction):
            facts = {
                "name": None if action.option_strings else action.metavar,
                "required": action.required or None,
                "nargs": action.nargs,
                "default": action.default,
                "choices": action.choices and list(action.choices),
            }
            for flag in action.option_strings or [f"#{positionals.index(action) + 1}"]:
                yield f"{command} {flag}", {name: fact for name, fact in facts.items() if fact is not None}


def _outputs():
    """The keys of each object in each command's JSON, and the files that `--out` writes into a folder."""
    keys, files = defaultdict(set), {}
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        mock.patch("fastse.cli.compile.use_every_kernel"),
    ):
        _write_scans()
        for line in RUNS.replace("\n    ", " ").strip().splitlines():
            words = line.split()
            if to_folder := words[-2:-1] == ["--out"] and not Path(words[-1]).suffix:
                Path(words[-1]).mkdir()
            with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as told:
                status = cli.main([*words, "--json"])
            assert status == 0, f"{line}: {told.getvalue()}"
            job = words[0] + " (series)" * ("series.csv" in words)
            _collect_keys(json.loads(printed.getvalue()), f"{job} ", keys)
            if to_folder:
                files[job] = sorted(file.name for file in Path(words[-1]).iterdir())
    return {path.strip(): sorted(names) for path, names in keys.items()}, files


def _write_scans():
    small = fastse.read_network("substation5")
    fastse.write_measurements(fastse.simulate(small), "small.csv")
    # Branch 14 is radial. Its two meters of P check only each other, so a finding has an alternative.
    network = fastse.read_network("ieee14")
    plan = fastse.simulate(network, "flows")
    twin = plan.to_frame().query("id == 'p_branch14_from'").assign(id="twin")
    plan = fastse.read_measurements(pd.concat([plan.to_frame(), twin]))
    for name, days in (("pair.csv", None), ("series.csv", 0.02)):
        scan = fastse.simulate(network, plan, days=days, bad_data=["twin"], bad_data_sigmas=10)
        fastse.write_measurements(scan, name)


def _collect_keys(value, path, keys):
    if isinstance(value, dict):
        keys[path] |= set(value)
        for name, inner in value.items():
            _collect_keys(inner, f"{path}.{name}", keys)
    elif isinstance(value, list):
        for inner in value:
            _collect_keys(inner, f"{path}[]", keys)


def as_text(surface):
    """JSON with one line an entry, so that a change is easy to review."""
    sections = []
    for title, entries in surface.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries))
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(as_text(describe()))
