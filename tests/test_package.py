"""The package's shape: its layers and its optional dependencies."""

import ast
import gc
import subprocess
import sys
import weakref
from pathlib import Path

import factorimpute

LAYERS = [
    "_version",
    "caller",
    "exceptions",
    "messages",
    "checks",
    "linalg",
    "parallel",
    "panel",
    "factors",
    "imputation",
    "counterfactual",
    "inference",
    "report",
    "storage",
    "moments",
    "effects",
    "members",
    "results",
    "model",
    "api",
    "proxy",
    "datasets",
    "__init__",
    "__main__",
]
ROOT = Path(factorimpute.__file__).parent


def test_imports_run_one_way():
    backwards = []
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                if LAYERS.index(target) > LAYERS.index(parts[0]):
                    backwards.append((parts, target))
    assert backwards == []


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
