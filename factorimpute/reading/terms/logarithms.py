"""Recognising an outcome that is a logarithm."""

import ast
import math

_LOG_POINTS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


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
