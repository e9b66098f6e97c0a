"""A study's figures as a LaTeX table, with factors as its rows and columns."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmar.results.summary import escape, level_label


def crossed(
    figures: pd.DataFrame, rows: Sequence[str], columns: Sequence[str], digits: int, errors: bool
) -> str:
    """`figures` has a value and an error. The levels of its index that vary are all named."""
    levels = figures.index.to_frame(index=False).astype(object)
    stubs, heads = (list(map(tuple, levels[list(own)].to_numpy())) for own in (rows, columns))
    texts = (_cell(value, error, digits, errors) for value, error in figures.to_numpy())
    cells = dict(zip(zip(stubs, heads, strict=True), texts, strict=True))
    stubs, heads = _in_order(stubs), _in_order(heads)

    lines = []
    for depth, factor in enumerate(columns or [None]):
        is_last = depth >= len(columns) - 1
        corner = [_name(each) if is_last else "" for each in rows]
        titles = [""] if factor is None else _heading(factor, heads, depth)
        lines.append(" & ".join([*corner, *titles]) + r" \\" + r" \hline" * is_last)
    for before, stub in zip([(), *stubs], stubs, strict=False):
        labels = [
            "" if stub[: k + 1] == before[: k + 1] else escape(level_label(level))
            for k, level in enumerate(stub)
        ]
        lines.append(" & ".join([*labels, *(cells.get((stub, x), "") for x in heads)]) + r" \\")
    opening = rf"\begin{{tabular}}{{{'l' * len(rows)}{'r' * len(heads)}}} \hline"
    return "\n".join([opening, *lines, r"\hline \end{tabular}"])


def _in_order(keys: list[tuple[object, ...]]) -> list[tuple[object, ...]]:
    """Each once, with the first factor changing slowest, and levels as they first appear."""
    ranks = [{x: k for k, x in enumerate(dict.fromkeys(own))} for own in zip(*keys, strict=True)]
    return sorted(set(keys), key=lambda key: [own[x] for own, x in zip(ranks, key, strict=True)])


def _heading(factor: str, heads: list[tuple[object, ...]], depth: int) -> list[str]:
    titles = []
    for (*_, level), group in itertools.groupby(heads, lambda head: head[: depth + 1]):
        text = escape(level_label(level, factor))
        titles.append(rf"\multicolumn{{{len(list(group))}}}{{c}}{{{text}}}")
    return titles


def _name(factor: str) -> str:
    return "" if factor == "quantity" else escape(factor)


def _cell(value: float, error: float, digits: int, with_error: bool) -> str:
    if not np.isfinite(value):
        return "--"
    return f"${value:z.{digits}f}$" + (f" ({error:.{digits}f})" if with_error else "")
