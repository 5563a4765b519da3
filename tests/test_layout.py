"""Imports point one way."""

import ast
import re

import pytest
from support import ROOT

# From the top down.
LAYERS = [
    "__main__",
    "cli",
    "measure",
    "serve",
    "jobs",
    "execution",
    "tracing",
    "datasets",
    "api",
    "pipeline",
    "images",
    "marks",
    "bch",
    "dct",
    "backends",
    "coding",
    "keys",
    "arrays",
    "errors",
    "causes",
]
STRANGERS = {"images": {"marks"}, "datasets": {"api", "pipeline", "marks", "backends"}, "execution": {"tracing", "api"}}
INNER_LAYERS = {
    "datasets": ["contents", "containers", "references", "records", "blobs", "stores"],
    "jobs": ["trace", "verify", "extract", "embed"],
}
HOMES = {
    "Watermarker": "api",
    "Key": "keys",
    "embed_dataset": "jobs",
    "embed_copies": "jobs",
    "verify_copy": "jobs",
    "extract_dataset": "jobs",
    "trace_leaks": "jobs",
}


def imports_of(source):
    modules = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            modules += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
    return modules


def forbidden_imports(layer, source):
    modules = imports_of(source)
    used = {
        HOMES.get(part, part) for module in modules if module.startswith("gpuwm.") for part in module.split(".")[1:2]
    }
    return used - {"__version__"} - (set(LAYERS[LAYERS.index(layer) :]) - STRANGERS.get(layer, set()))


def test_no_import_points_up():
    package = ROOT / "gpuwm"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        assert not forbidden_imports(layer, path.read_text()), path


@pytest.mark.parametrize("package", INNER_LAYERS)
def test_no_import_points_up_within_a_package(package):
    layers, folder = INNER_LAYERS[package], ROOT / "gpuwm" / package
    for path in folder.rglob("*.py"):
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        above = layers[: layers.index(own)] if own in layers else layers
        used = {name.split(".")[2] for name in imports_of(path.read_text()) if name.startswith(f"gpuwm.{package}.")}
        assert used.isdisjoint(above), path


def test_the_architecture_lists_the_layers_in_order():
    table = (ROOT / "docs/architecture.md").read_text().partition("\n## ")[0]
    cells = "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    assert re.findall(r"`(\w+)(?:/|\.py)`", cells) == LAYERS[1:]


def test_the_check_can_fail():
    assert forbidden_imports(
        "marks", "def f():\n    from gpuwm import Watermarker, keys\n    import gpuwm.images.png"
    ) == {"api", "images"}
