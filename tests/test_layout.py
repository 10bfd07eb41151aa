"""The rules of the layout that import-linter cannot check. Its own contracts are in pyproject.toml."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "fastse"


@pytest.fixture(scope="module")
def modules():
    """Each module's syntax tree, by its package and its path."""
    packages = {path: path.relative_to(SOURCE).parts[0] for path in SOURCE.rglob("*.py")}
    packages |= dict.fromkeys((ROOT / "kernels").rglob("*.py"), "kernels")
    return {
        (package, str(path.relative_to(ROOT))): ast.parse(path.read_text("utf-8"))
        for path, package in packages.items()
    }


def test_few_modules_lie_outside_the_packages():
    assert len(list(SOURCE.glob("*.py"))) <= 5


def test_every_package_has_a_folder_of_tests():
    packages = {path.parent.name for path in SOURCE.glob("*/__init__.py")} | {"cases", "kernels"}
    assert {name for name in packages if not any((ROOT / "tests" / name).rglob("test_*.py"))} == set()


def test_no_cycle_runs_through_the_init_of_a_package():
    """import-linter compares only siblings, and a package is no sibling of its own modules."""
    graph = grimp.build_graph("fastse", "fastse_kernels", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    TopologicalSorter(imports).prepare()  # raises CycleError, which lists the modules


def test_none_of_our_modules_is_imported_only_for_typing(modules):
    found = [
        f"{path}:{node.lineno}"
        for (_, path), tree in modules.items()
        for block in ast.walk(tree)
        if isinstance(block, ast.If) and "TYPE_CHECKING" in ast.unparse(block.test)
        if str(path) != "fastse/__init__.py"  # which imports the same names when they are first used
        for node in ast.walk(block)
        if any(name.startswith(("fastse", ".")) for name in imported(node))
    ]
    assert found == []


def test_no_package_uses_what_is_private_to_another(modules):
    found = private_accesses(modules)
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("thing._secret", 1),
        ("make().thing._secret = 1", 1),
        ("getattr(thing, '_secret')", 1),
        ("vars(thing)['_secret']", 1),
        ("from fastse.a.one import _helper", 1),
        ("from fastse.a._hidden import helper", 1),
        ("one._helper()", 1),
        ("from fastse.b.two import _own", 0),
        ("class Child(Thing):\n def method(self): return self._secret, super()._secret", 0),
        ("row._replace(), thing.__len__()", 0),
    ],
)
def test_a_private_access_is_noticed(source, count):
    owner = "def _helper(): ...\nclass Thing:\n def __init__(self): self._secret = 0"
    modules = {("a", "one.py"): ast.parse(owner), ("b", "two.py"): ast.parse(source)}
    assert len(private_accesses(modules)) == count


def private_accesses(modules):
    """Types are unknown here, so a private name is taken to belong to the packages that define it.

    A module may use the names that it defines itself, and a subclass those that it inherits.
    """
    defined = {module: set(definitions(tree)) for module, tree in modules.items()}
    owners = defaultdict(set)
    for (package, _), names in defined.items():
        for name in names:
            owners[name].add(package)
    found = []
    for (package, path), tree in modules.items():
        for node in ast.walk(tree):
            name = "" if package == "kernels" else accessed(node)  # they never get an object of ours
            if is_private(name) and name not in defined[package, path] and owners[name] - {package}:
                found.append(f"{path}:{node.lineno} uses {name}")
            for target in imported(node):
                parts = target.replace("fastse_kernels", "fastse.kernels").split(".")
                if parts[0] == "fastse" and any(map(is_private, parts)) and parts[1] != package:
                    found.append(f"{path}:{node.lineno} imports {target}")
    return found


def definitions(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                yield name
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                yield name


def accessed(node):
    """The attribute that this node reaches on an object other than `self`, or else an empty string."""
    match node:
        case ast.Attribute(ast.Name("self" | "cls") | ast.Call(ast.Name("super"))):
            return ""
        case (
            ast.Attribute(_, name)
            | ast.Call(ast.Name("getattr" | "setattr" | "hasattr"), [_, ast.Constant(str(name)), *_])
            | ast.Subscript(ast.Call(ast.Name("vars")), ast.Constant(str(name)))
        ):
            return name
    return ""


def imported(node):
    if isinstance(node, ast.ImportFrom):
        return [f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def is_private(name):
    return name.startswith("_") and not name.endswith("__")
