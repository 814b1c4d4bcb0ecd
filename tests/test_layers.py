"""Imports run one way."""

import ast
import graphlib
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "stochepi_jax"
# A package may import those of the layers before its own.
LAYERS = [
    {"_version"},
    {"_base"},
    {"_model"},
    {"models", "_language", "_solve", "_plots"},
    {"_io"},
    {"_results"},
    {"_runtime"},
    {"_montecarlo"},
    {"_deterministic"},
    {"_analysis"},
    {"_study"},
    {"_inference"},
    {"_scoring"},
    {"_bench", "_loading", "_papers", "_report"},
    {"_cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports_of(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    found = set()
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
            found |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return ".".join(parts), {name for name in found if name.startswith("stochepi_jax.")}


@pytest.fixture(scope="module")
def imports():
    return dict(map(imports_of, PACKAGE.rglob("*.py")))


def test_a_package_imports_only_from_earlier_layers(imports):
    pairs = {(a.split(".")[1], b.split(".")[1]) for a, used in imports.items() for b in used}
    assert ("_cli", "_analysis") in pairs
    assert {(a, b) for a, b in pairs if a != b and RANK[a] <= RANK[b]} == set()


def test_no_modules_import_each_other(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def sources():
    return {x.relative_to(PACKAGE).as_posix(): x.read_text("utf-8") for x in PACKAGE.rglob("*.py")}


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        (r"jax\.(core|extend|interpreters)|\.(jaxpr|invars|outvars)\b", {"graphs.py", "xla.py"}),
        (r"Primitive|jax\._src|\bxla_(cpu|backend|disable)_", {"xla.py"}),
        ("compiler_options=", {"kernels.py", "xla.py"}),
    ],
)
def test_only_the_base_knows_the_internals_of_jax(pattern, files):
    found = {name for name, text in sources().items() if re.search(pattern, text)}
    assert found == {f"_base/{name}" for name in files}


def test_no_package_is_a_heap():
    sizes = Counter(Path(name).parent for name in sources() if Path(name).stem != "__init__")
    assert max(sizes.values()) <= 15
