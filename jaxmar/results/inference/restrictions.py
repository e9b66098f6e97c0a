"""Linear restrictions on parameters, read from text such as "phi1 = psi1"."""

import ast
import itertools
import re
from collections.abc import Sequence

import numpy as np

_EXAMPLE = 'Write them as in "phi1 = psi1" or "phi1 + 2 * psi1 = 1, df = 4".'


def read_restrictions(text: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the values in `matrix @ params = values`."""
    # Names may hold commas and spaces, so they are found before anything else is read.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(r"\[[^\[\]]*\]", lambda found: _as_named(found[0], names), text)
    plain = re.sub(rf"(?<![\w.])({known})(?![\w.\[])", lambda x: f"_{names.index(x[0])}", plain)
    plain = plain.replace("\N{MINUS SIGN}", "-")
    if unknown := re.search(r"(?<![\w.])(?!_\d+\b)[^\W\d]\w*(\[.*?\])?", plain):
        raise ValueError(f"There is no parameter {unknown[0]!r}. They are {list(names)}.")
    rows = []
    for equation in filter(str.strip, re.split(r"[,;\n]", plain)):
        try:
            sides = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", equation)]
            forms = [_linear_form(side.body, len(names)) for side in sides]
        except (SyntaxError, IndexError, RecursionError):
            forms = []
        if len(forms) < 2 or not np.isfinite(forms).all():
            raise ValueError(f"{text!r} must hold equations that are linear. {_EXAMPLE}")
        rows += [left - right for left, right in itertools.pairwise(forms)]
    if not rows:
        raise ValueError(f"There are no restrictions. {_EXAMPLE}")
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _as_named(place: str, names: Sequence[str]) -> str:
    """Without spaces after its commas, unless a name has them."""
    return place if any(place in name for name in names) else re.sub(r",\s+", ",", place)


def _linear_form(node: ast.expr, count: int) -> np.ndarray:
    """A weight for each parameter, and then a constant. It is NaN if the node is not linear."""
    form = np.zeros(count + 1)
    match node:
        case ast.Name(name):
            form[:-1][int(name[1:])] = 1
            return form
        case ast.Constant(int(value) | float(value)):
            form[-1] = value
            return form
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _linear_form(operand, count) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left = _linear_form(first, count)
            right = _linear_form(second, count)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return left * right[-1]
                case ast.Div() if right[-1] and not right[:-1].any():
                    return left / right[-1]
    return form + np.nan
