"""Every benchmark runs in its quick mode. `make smoke` selects these."""

import importlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.smoke


def run_study(name, capsys, *options):
    importlib.import_module(f"benchmarks.{name}").main(["--quick", *map(str, options)])
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        "accuracy",
        "believing",
        "cce",
        "coverage",
        "levels",
        "own_factors",
        "proxy",
        "sweep",
        "validity",
    ],
)
def test_studies(name, capsys):
    assert "| --- |" in run_study(name, capsys)


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="they measure memory on Linux")
@pytest.mark.parametrize(("name", "options"), [("speed", []), ("cluster_scale", ["--no-kill"])])
def test_benchmarks(name, options, capsys):
    assert "| --- |" in run_study(name, capsys, *options)


def test_the_papers_figure(capsys, tmp_path):
    run_study("brown_butts", capsys, "--figure", tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 10_000


def test_the_manuals_figures(capsys, tmp_path):
    run_study("manual_figures", capsys, "--folder", tmp_path)
    names = ("readme", "texas", "castle", "planning")
    assert all((tmp_path / f"{name}.png").stat().st_size > 10_000 for name in names)


def test_studies_on_real_data(reference_folder, capsys):
    assert "0.0696" in run_study("applications", capsys, "--data", reference_folder)
    assert "QLD, 2" in run_study("few_units", capsys, "--data", reference_folder, "--draws", 1)
    assert "Chosen: found" in run_study("planning", capsys, "--data", reference_folder)
    assert "held back" in run_study("accuracy", capsys, "--data", reference_folder)
    options = "--data", reference_folder, "--match", "Walmart"
    assert "Walmart resampled" in run_study("coverage", capsys, *options)
