"""Parsing ``outcome ~ treatment + covariates | baseline variables``."""

import ast
import math
import re
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import patsy
from patsy.parse_formula import parse_formula

from ...exceptions import InputError
from ...panel import limits

_SHAPE = "Write it as 'outcome ~ treatment + covariates | baseline variables'."
#: What patsy and Python's own parser raise for text that they cannot read.
UNREADABLE = (
    patsy.PatsyError,
    tokenize.TokenError,
    SyntaxError,
    ValueError,
    AssertionError,
    IndexError,
    RecursionError,
    MemoryError,
)
_LOG_POINTS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


class Variable(NamedTuple):
    """One expression of the formula."""

    name: str
    code: str
    #: The period that ``at(code, period)`` picks.
    period: Any = None


Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """The parts of a formula. A term with several variables is their interaction."""

    text: str
    outcome: Variable
    treatment: Variable
    #: Whether the treatment was given as ``cohort(date)``.
    dated: bool
    covariates: tuple[Term, ...]
    baseline: tuple[Term, ...]

    def variables(self) -> list[Variable]:
        """Every variable, once."""
        rest = variables_of(self.covariates + self.baseline)
        return list(dict.fromkeys([self.outcome, self.treatment, *rest]))


def variables_of(terms: tuple[Term, ...]) -> list[Variable]:
    """The variables of some terms, once each."""
    return list(dict.fromkeys(variable for term in terms for variable in term))


def parse(text: Any) -> Formula:
    """Split a formula into its parts."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula comes first and is text, not {type(text).__name__}. {_SHAPE}"
        )
    return _parsed(text)


@lru_cache(maxsize=64)
def _parsed(text: str) -> Formula:
    cuts = list(_top_level(text, "|"))
    if len(cuts) > 1:
        raise InputError(
            f"{text!r} has more than one '|'. What follows '|' is not fixed effects, which are "
            f"added for you. {_SHAPE}"
        )
    main, extra = (text[: cuts[0]], text[cuts[0] + 1 :]) if cuts else (text, "1")
    left, right = _terms(main, text)
    misplaced, baseline = _terms(extra, text)
    if len(left) != 1 or len(left[0]) != 1 or not right or misplaced:
        raise InputError(f"{text!r} needs one outcome and a treatment. {_SHAPE}")
    if len(right[0]) != 1:
        raise InputError(
            f"The first term after '~' in {text!r} must be the treatment alone. If that is a "
            f"product, write I({' * '.join(right[0])})."
        )

    dated = _call(right[0][0], "cohort", 1)
    treatment = _variable(dated[0] if dated else right[0][0])
    formula = Formula(
        text=text,
        outcome=_variable(left[0][0]),
        treatment=treatment,
        dated=bool(dated),
        covariates=tuple(tuple(_variable(code) for code in term) for term in right[1:]),
        baseline=tuple(tuple(_baseline_variable(code) for code in term) for term in baseline),
    )
    if formula.outcome in variables_of(formula.covariates) or formula.outcome == treatment:
        raise InputError(f"The outcome {formula.outcome.name!r} is on both sides of {text!r}.")
    return formula


def with_treatment(text: Any, treatment: str | None = None) -> str:
    """A whole formula from one that has no treatment. By default, nothing is ever treated."""
    if not isinstance(text, str):
        parse(text)
    cut = next(_top_level(text, "|"), len(text))
    outcome, _, covariates = (part.strip() for part in text[:cut].partition("~"))
    terms = [treatment or f"np.zeros(len({outcome}))", "" if covariates == "1" else covariates]
    return f"{outcome} ~ {' + '.join(filter(None, terms))} {text[cut:]}".strip()


def without_baseline(text: str) -> str:
    """A formula up to its bar."""
    return text[: next(_top_level(text, "|"), len(text))].strip()


def by_outcome(text: str) -> dict[str, str]:
    """A formula for each outcome, if several are joined by '+'. Otherwise there is none."""
    cut = next(_top_level(text, "~"), 0)
    if "+" not in text[:cut]:
        return {}
    outcomes = [":".join(term) for term in _terms(f"{text[:cut]} ~ 1", text)[0]]
    return {outcome: f"{outcome} {text[cut:]}" for outcome in outcomes if len(outcomes) > 1}


def _top_level(text: str, mark: str) -> Iterator[int]:
    depth = 0
    for token in re.finditer(r"""'[^']*'|"[^"]*"|[][(){}|~]""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == mark and depth == 0:
            yield token.start()


def _terms(part: str, text: str) -> tuple[list[list[str]], list[list[str]]]:
    if not part.strip():
        raise InputError(f"{text!r} has an empty part. {_SHAPE}")
    description = describe(part, f"the formula {text!r}", _SHAPE)
    if patsy.INTERCEPT not in description.rhs_termlist:
        raise InputError(
            f"{text!r} removes the intercept, which has no meaning here. Use effects='none' for a "
            "model without unit and period effects."
        )
    left, right = (
        [[factor.code for factor in term.factors] for term in side if term.factors]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def describe(text: str, subject: str, advice: str = "") -> patsy.ModelDesc:
    """patsy's terms for the two sides of '~'."""
    try:
        tree = parse_formula(text)
        if _most_terms(tree) > limits.PERIODS_BY_VARIABLES:
            raise ValueError(f"it expands to more than {limits.PERIODS_BY_VARIABLES:,} terms")
        return patsy.ModelDesc.from_formula(tree)
    except UNREADABLE as error:
        cause = error if isinstance(error, ValueError) else getattr(error, "message", "bad syntax")
        raise InputError(f"Cannot read {subject}: {cause}. {advice}".strip()) from error


def _most_terms(node: Any) -> int:
    """An upper bound, since each * may double the terms, and patsy would list them all."""
    sizes = [_most_terms(part) for part in node.args]
    if node.type == "**" and node.args[1].type == "NUMBER" and node.args[1].token.extra.isdigit():
        power = min(int(node.args[1].token.extra), 20)
        return sum(math.comb(sizes[0], k + 1) for k in range(power))
    product = math.prod(sizes)
    return {"*": sum(sizes) + product, ":": product}.get(node.type, sum(sizes) or 1)


def syntax_tree(code: str) -> ast.expr:
    """Parse one expression."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except UNREADABLE as error:
        raise InputError(
            f"Cannot read {code!r}. Put a column name that has spaces or symbols in Q('...')."
        ) from error


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _call(code: str, function: str, n_arguments: int) -> list[str]:
    """The arguments' code, if `code` is a call of `function`."""
    node = syntax_tree(code)
    if not isinstance(node, ast.Call) or called(node) != function:
        return []
    if len(node.args) != n_arguments or node.keywords:
        raise InputError(
            f"Cannot read {code!r}. The forms are cohort(column) and at(column, period)."
        )
    return [ast.get_source_segment(code, argument) or "" for argument in node.args]


def _variable(code: str) -> Variable:
    for node in ast.walk(syntax_tree(code)):
        if called(node) == "cohort":
            raise InputError(f"In {code!r}, cohort() must be the whole first term after '~'.")
        if called(node) == "at":
            raise InputError(
                f"In {code!r}, at() must come after '|' and be outermost, as in at(np.log(x), "
                "1980)."
            )
    return Variable(code, code)


def _baseline_variable(code: str) -> Variable:
    arguments = _call(code, "at", 2)
    if not arguments:
        return _variable(code)
    try:
        hash(period := ast.literal_eval(arguments[1]))
    except (TypeError, *UNREADABLE) as error:
        raise InputError(
            f"In {code!r}, write the period as a number or as text in quotes, such as '2001Q3'."
        ) from error
    return Variable(code, _variable(arguments[0]).code, period)


def logarithm(outcome: str) -> tuple[float, str] | None:
    """If a formula's outcome is a logarithm: the log points in one unit of it, and of what."""
    try:
        return _logarithm(ast.parse(outcome, mode="eval").body)
    except SyntaxError:  # A column's name need not be an expression.
        return None


def _logarithm(node: ast.expr) -> tuple[float, str] | None:
    match node:
        case ast.Call(ast.Name("I"), [inner], []):
            return _logarithm(inner)
        case ast.Call(ast.Name(name) | ast.Attribute(_, name), [inner], []) if name in _LOG_POINTS:
            return _LOG_POINTS[name], ("1 + " if name == "log1p" else "") + ast.unparse(inner)
        case ast.BinOp(ast.Constant(int(k) | float(k)), ast.Mult(), inner) | ast.BinOp(
            inner, ast.Mult(), ast.Constant(int(k) | float(k))
        ) if k > 0 and (found := _logarithm(inner)):
            return found[0] / k, found[1]
        case ast.BinOp(left, ast.Sub(), right):
            top, bottom = _logarithm(left), _logarithm(right)
            if top and bottom and top[0] == bottom[0]:
                return top[0], f"({top[1]}) / ({bottom[1]})"
    return None
