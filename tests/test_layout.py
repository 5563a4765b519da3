"""Imports point one way."""

import ast

from support import ROOT

# From the top down.
LAYERS = [
    "__main__",
    "cli",
    "measure",
    "batch",
    "tracing",
    "datasets",
    "api",
    "pipeline",
    "images",
    "marks",
    "backends",
    "bch",
    "keys",
    "errors",
]
STRANGERS = {"images": {"marks"}, "datasets": {"api", "pipeline", "marks", "backends"}}
HOMES = {
    "Watermarker": "api",
    "Key": "keys",
    "embed_dataset": "batch",
    "extract_dataset": "batch",
    "trace_leaks": "batch",
}


def forbidden_imports(layer, source):
    modules = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            modules += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
    used = {
        HOMES.get(part, part) for module in modules if module.startswith("gpuwm.") for part in module.split(".")[1:2]
    }
    return used - {"__version__"} - (set(LAYERS[LAYERS.index(layer) :]) - STRANGERS.get(layer, set()))


def test_no_import_points_up():
    package = ROOT / "gpuwm"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        assert not forbidden_imports(layer, path.read_text()), path


def test_the_check_can_fail():
    assert forbidden_imports(
        "marks", "def f():\n    from gpuwm import Watermarker, keys\n    import gpuwm.images.png"
    ) == {"api", "images"}
