"""The package's shape: its layers and its optional dependencies."""

import ast
import gc
import subprocess
import sys
import weakref
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import factorimpute

LAYERS = [
    "_version",
    "exceptions",
    "tools",
    "panel",
    "reading",
    "factors",
    "sample",
    "imputation",
    "inference",
    "matching",
    "diagnostics",
    "report",
    "effects",
    "percentages",
    "results",
    "storage",
    "model",
    "api",
    "planning",
    "proxy",
    "datasets",
    "__init__",
    "__main__",
]
ROOT = Path(factorimpute.__file__).parent
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports(parts):
    """The modules that one imports anywhere in its code, with the names taken from each."""
    for node in ast.walk(TREES[parts]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*parts[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in (alias.name for alias in node.names):
                yield (base if base in TREES else (*base, name)), name


def test_imports_run_one_way():
    graph = {parts: {target for target, _ in imports(parts)} for parts in TREES}
    TopologicalSorter(graph).prepare()
    for parts, targets in graph.items():
        if parts != ("__main__",):
            assert all(LAYERS.index(target[0]) <= LAYERS.index(parts[0]) for target in targets), (
                parts
            )


def test_no_module_uses_anothers_private_names():
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    for parts, tree in TREES.items():
        assert not [name for _, name in imports(parts) if private(name)], parts
        used = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in used if getattr(node.value, "id", "") in ("self", "cls")}
        own |= {"_replace", "_asdict"}
        assert not [node.attr for node in used if private(node.attr) and node.attr not in own], (
            parts
        )


def test_nothing_after_the_first_stages_knows_a_method_by_name():
    names = {"qld", "ridge", "cce", "pca", "twfe", "cs", "callaway_santanna"}
    for parts, tree in TREES.items():
        # A saved file names its method, and the demo and the signatures choose one.
        if parts[0] in ("factors", "storage", "__main__"):
            continue
        for target, name in imports(parts):
            assert target[0] != "factors" or target[1] not in names, parts
            assert name not in ("METHODS", "method_name"), parts
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.Dict):
                words = {leaf.value for leaf in ast.walk(node) if isinstance(leaf, ast.Constant)}
                assert not words & names, parts


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.smoke
def test_a_fit_needs_no_optional_package():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'dask', 'polars']));"
        "import runpy; runpy.run_module('factorimpute', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Factor Imputation Results" in done.stdout, done.stderr


def test_a_discarded_fit_frees_its_data_at_once(data):
    gc.disable()
    try:
        fit = factorimpute.fimp("y ~ treat + x | w1 + w2", data, n_factors=1)
        fit.summary()
        blocks = weakref.ref(fit.model._panel.partitions)
        del fit
        assert blocks() is None
    finally:
        gc.enable()
