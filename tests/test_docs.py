"""Every example in the README, the docs and the docstrings runs."""

import doctest
import inspect
import json
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import factorimpute

from .helpers import quiet

pytestmark = pytest.mark.defaults

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}
#: The effects and standard errors that a page's text quotes.
QUOTED = {
    "tutorial.md": {
        "first": "0.052 0.032",
        "res": "0.110 0.035",
        "qld": "0.101 0.032",
        "twfe": "0.086 0.034",
    },
}
#: Likewise the effects in percent, with their intervals.
IN_PERCENT = {
    "one-state.md": {"res": "45 15 96", "logs": "31 -1 72"},
    "sales.md": {"res": "10 7 14"},
}


@pytest.mark.parametrize(
    "page",
    [p if p == "README.md" else pytest.param(p, marks=pytest.mark.smoke) for p in EXAMPLES],
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with quiet():
        for block in EXAMPLES[page]:
            exec(compile(block, page, "exec"), namespace)
    assert namespace.keys() & {"fimp", "plan_study", "proxy_event_study"}
    for name, quoted in QUOTED.get(page, {}).items():
        fit, digits = namespace[name], len(quoted.split()[0].split(".")[1])
        assert f"{fit.att:.{digits}f} {fit.att_se:.{digits}f}".startswith(quoted)
    for name, quoted in IN_PERCENT.get(page, {}).items():
        row = namespace[name].aggregate("overall", scale="percent").to_frame().iloc[0]
        assert "{estimate:.0f} {lower:.0f} {upper:.0f}".format(**row) == quoted


def test_the_maths_names_functions_that_exist():
    page = (ROOT / "docs" / "maths.md").read_text("utf-8")
    names = re.findall(
        r"`((?:reading|factors|sample|imputation|inference|diagnostics|planning)\.[\w.]+)`", page
    )
    assert len(names) > 50
    for name in names:
        assert pkgutil.resolve_name(f"factorimpute.{name}").__doc__, name


def test_demo(capsys):
    runpy.run_module("factorimpute", run_name="__main__")
    assert "The true overall effect is 1.70" in capsys.readouterr().out


def test_the_api_page_lists_every_released_name():
    """Sphinx would pass over a member that is left off its list."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = {
        name.removeprefix("factorimpute."): {*re.findall(r"\w+", members)}
        for name, members in re.findall(r":: ([\w.]+).*\n((?:   .*\n)*)", page)
    }
    in_text = {*re.findall(r"`(\w+)`", page), *listed["report.tables.Summary"]}
    released = json.loads((ROOT / "tests" / "fixtures" / "released-names.json").read_text())
    for name, _, member in (key.partition(":") for key in released):
        if member:
            described = pkgutil.resolve_name(f"factorimpute.{name}").__doc__
            assert member in listed[name] | in_text or member in described, (name, member)
        else:
            assert name in listed or name.removeprefix("datasets.") in listed["datasets"] | in_text


def public_calls():
    """The functions and methods on the API page, but not the hooks of a first stage."""
    page = (ROOT / "docs" / "api.md").read_text("utf-8").split("## First stages")[0]
    for name in [
        *re.findall(r"auto(?:function|class):: ([\w.]+)", page),
        *(f"datasets.{n}" for n in factorimpute.datasets.__all__),
    ]:
        own = pkgutil.resolve_name(f"factorimpute.{name.removeprefix('factorimpute.')}")
        members = (
            [own]
            if inspect.isfunction(own)
            else [getattr(own, n, None) for n in dir(own) if n[0] != "_"]
        )
        if own is not factorimpute.HypothesisTest:
            yield from (
                f
                for f in members
                if inspect.isroutine(f) and "factorimpute" in (getattr(f, "__module__", "") or "")
            )


def test_every_public_call_describes_its_parameters():
    calls = [f for f in public_calls() if not f.__doc__.startswith("Refuse")]
    assert len(calls) > 70
    for call in calls:
        heads = re.findall(r"^([\w, ]+) : ", inspect.getdoc(call), re.M)
        described = {name for head in heads for name in head.split(", ")}
        named = [
            p.name for p in inspect.signature(call).parameters.values() if p.kind.name[:3] != "VAR"
        ]
        named = named[:2] if call.__name__ == "from_formula" else named  # The rest are fimp's.
        assert {*named} - {"self"} <= described, call


def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, calls = doctest.DocTestRunner(), {f.__qualname__: f for f in public_calls()}
    with_examples = [name for name, call in calls.items() if ">>>" in call.__doc__]
    assert {"fimp", "compare", "plan_study", "proxy_event_study"} < {*with_examples}
    with quiet():
        for name in with_examples:
            runner.run(doctest.DocTestParser().get_doctest(calls[name].__doc__, {}, name, "", 0))
    assert not runner.failures
