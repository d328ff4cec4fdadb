"""Imports point one way."""

import ast
from graphlib import TopologicalSorter

from helpers import ROOT

# Each may import only those before it. Modules directly in fexlit/ that are not named are shared.
LAYERS = (
    "expression language configuration geometry surveying problem functionals suggesting trees "
    "tapes guides calibrating fitting checking finishing results baselines search callbacks "
    "trainer application api studies cli"
)
FIRST_TO_KNOW_LIGHTNING = "search"
# What a layer must not know of, although it lies below.
STRANGERS = {
    "geometry": {"language"},
    "trees": {"language", "geometry", "problem", "functionals", "suggesting"},
    "tapes": {"language", "problem", "suggesting", "trees"},
    "guides": {"trees"},
    "checking": {"trees", "fitting"},
}
KEPT_FOR_THE_RELEASE = {"problem/choice.py"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_layer_imports_one_above_it():
    layers, faults = LAYERS.split(), []
    for path in [*ROOT.glob("fexlit/**/*.py"), *ROOT.glob("callbacks/*.py")]:
        own = path.relative_to(ROOT).as_posix().removeprefix("fexlit/").split("/")[0]
        own = own.removesuffix(".py")
        if own in ("__init__", "__main__") or f"{own}/{path.name}" in KEPT_FOR_THE_RELEASE:
            continue
        level = layers.index(own) if own in layers else -1
        for name in imports_of(path):
            top, _, rest = name.partition(".")
            used = {"fexlit": rest.split(".")[0], "lightning": FIRST_TO_KNOW_LIGHTNING}.get(top)
            is_above = used in layers and layers.index(used) > level
            if is_above or used in STRANGERS.get(own, ()):
                faults.append(f"{path.name}: {name}")
    assert faults == []


def test_no_module_imports_itself_by_way_of_others():
    paths = [*ROOT.glob("fexlit/*/**/*.py")]
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    needs = {
        module: {
            n for full in imports_of(path) for n in (full, full.rpartition(".")[0]) if n in names
        }
        for module, path in names.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(names)
