"""Programs that were written against the latest release must keep working. Additions are free."""

import json
from pathlib import Path

import pytest

from tests.released.surface import describe

RELEASED = json.loads((Path(__file__).parent / "released" / "surface.json").read_text())

# Defaults that are now spelled differently, with the same effect.
SAME_DEFAULTS = {("Estimator", "load_std=0.1"): "load_std=None"}
# The one default that has changed: with exact gains, honest customers were accused of theft.
SAME_DEFAULTS["find_losses", "power_gain_std=0.0"] = "power_gain_std=None"
RELEASED["arguments"]["losses --power-gain-std"].pop("default")


@pytest.fixture(scope="module")
def today():
    return describe()


@pytest.mark.parametrize("section", ["names", "bases", "attributes", "columns", "json", "files"])
def test_nothing_that_was_released_is_missing(section, today):
    missing = {
        owner: lost
        for owner, names in RELEASED[section].items()
        if (lost := set(names) - set(today[section].get(owner, ())))
    }
    assert missing == {}


def test_released_calls_mean_the_same(today):
    broken = {}
    for name, released in RELEASED["parameters"].items():
        old = [SAME_DEFAULTS.get((name, parameter), parameter) for parameter in released]
        new = today["parameters"].get(name)
        if faults := ["is gone"] if new is None else list(broken_calls(old, new)):
            broken[name] = faults
    assert broken == {}


def test_released_command_lines_mean_the_same(today):
    assert list(broken_arguments(RELEASED["arguments"], today["arguments"])) == []


def parsed(parameters):
    """For each name: its position or None, whether it can be a keyword, and its default or None."""
    found, positional = {}, True
    for position, text in enumerate(text for text in parameters if text != "/"):
        positional = positional and not text.startswith("*")
        name, _, default = text.partition("=")
        is_keyword = "/" not in parameters[parameters.index(text) :]
        if name.startswith("*"):  # the names of *args and **kwargs do not matter
            name, default = "**" if name.startswith("**") else "*", "()"
        if text != "*":
            found[name] = position if positional else None, is_keyword, default or None
    return found


def broken_calls(old, new):
    old, new = parsed(old), parsed(new)
    for name, (position, is_keyword, default) in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif position not in (None, new[name][0]):
            yield f"{name} has moved"
        elif is_keyword and not new[name][1]:
            yield f"{name} is no longer a keyword"
        elif default not in (None, new[name][2]):
            yield f"{name} has another default"
    yield from (f"{name} is new and required" for name in new if name not in old and not new[name][2])


def broken_arguments(old, new):
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            yield f"{name} is gone"
        elif now.get("required") and not was.get("required"):
            yield f"{name} is now required"
        elif "choices" in now and not ("choices" in was and set(was["choices"]) <= set(now["choices"])):
            yield f"{name} has lost a choice"
        elif any(now.get(fact) != was.get(fact) for fact in ("name", "default")):
            yield f"{name} has another name or default"
        elif now.get("nargs") != was.get("nargs") and (was.get("nargs"), now.get("nargs")) != (None, "?"):
            yield f"{name} takes another number of values"
    for name, now in new.items():
        if name not in old and name.split()[0] in old and now.get("required"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ("a b=1 d=3 * e=4 c=2 **more", None),
        ("a=0 b=1 c=2 **options", None),
        ("a * c=2 **options", "b is gone"),
        ("a d=3 b=1 * c=2 **options", "b has moved"),
        ("a * b=1 c=2 **options", "b has moved"),
        ("a / b=1 * c=2 **options", "a is no longer a keyword"),
        ("a b=1 * c=3 **options", "c has another default"),
        ("a b=1 * c=2 d **options", "d is new and required"),
        ("a b=1 * c=2", "** is gone"),
    ],
)
def test_a_broken_call_is_noticed(new, fault):
    assert next(broken_calls(["a", "b=1", "*", "c=2", "**options"], new.split()), None) == fault


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"run --model": {"default": "ac", "choices": ["pmu", "dc", "ac"]}, "run --more": {}}, None),
        ({"new": {}, "new #1": {"required": True}}, None),
        ({"run --model": {"default": "ac", "choices": ["ac"]}}, "run --model has lost a choice"),
        ({"run --model": {"default": "dc"}}, "run --model has another name or default"),
        ({"run --model": {"default": "ac", "nargs": 0}}, "run --model takes another number of values"),
        ({"run --out": {"required": True}}, "run --out is new and required"),
    ],
)
def test_a_broken_command_line_is_noticed(change, fault):
    old = {"run": {}, "run --model": {"default": "ac", "choices": ["ac", "dc"]}}
    assert next(broken_arguments(old, old | change), None) == fault
