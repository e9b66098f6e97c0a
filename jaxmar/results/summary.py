"""A printed summary, as text, HTML or LaTeX."""

import html
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmar.data.dates.labels import label
from jaxmar.models.printing import to_its_error

_WIDTH = 78
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    title: str
    """The heading."""
    facts: Mapping[str, Any]
    """The named values that stand above the tables."""
    tables: Sequence[pd.DataFrame]
    """The tables, as DataFrames."""
    notes: Sequence[str] = ()
    """The warnings and remarks that follow the tables."""

    def as_text(self) -> str:
        """The summary as plain text, in aligned columns."""
        tables = [_aligned(_cells(table)) for table in self.tables]
        width = max([_WIDTH, *(len(lines[0]) for lines in tables)])
        lines = [self.title.center(width).rstrip()]
        if self.facts:
            lines += ["=" * width, *self._fact_lines(width)]
        for header, *rows in tables:
            lines += ["=" * width, header, "-" * width, *rows]
        lines.append("=" * width)
        return "\n".join([*lines, *(textwrap.fill(note, width) for note in self.notes)])

    def as_html(self) -> str:
        """The summary as HTML tables, with a paragraph for each note."""

        def row(cells: Sequence[str], tag: str = "td") -> str:
            first, *rest = map(html.escape, cells)
            return f"<tr><th>{first}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        facts = "".join(row([name, format_value(value)]) for name, value in self.facts.items())
        parts = [f"<table><caption>{html.escape(self.title)}</caption>{facts}</table>"]
        for header, *rows in map(_cells, self.tables):
            parts.append(f"<table>{row(header, 'th')}{''.join(map(row, rows))}</table>")
        return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes)])

    def as_latex(self) -> str:
        """The summary as LaTeX `tabular` environments, which need no package."""

        def tabular(rows: Sequence[Sequence[str]], has_header: bool) -> str:
            lines = [" & ".join(map(escape, row)) + r" \\" for row in rows]
            if has_header:
                lines[0] += r" \hline"
            columns = "l" + "r" * (len(rows[0]) - 1)
            return "\n".join(
                [rf"\begin{{tabular}}{{{columns}}} \hline", *lines, r"\hline \end{tabular}"]
            )

        facts = [[name, format_value(value)] for name, value in self.facts.items()]
        blocks = [rf"\textbf{{{escape(self.title)}}}", *([tabular(facts, False)] if facts else [])]
        blocks += [tabular(_cells(table), True) for table in self.tables]
        return "\n\n".join([r"\begin{center}", *blocks, r"\end{center}", *map(escape, self.notes)])

    def _fact_lines(self, width: int) -> list[str]:
        half = (width - 4) // 2
        entries = [
            f"{name}: {format_value(value):>{max(half - len(name) - 2, 0)}}"
            for name, value in self.facts.items()
        ]
        middle = (len(entries) + 1) // 2
        pairs = zip(entries[:middle], [*entries[middle:], ""], strict=False)
        return [f"{left}    {right}".rstrip() for left, right in pairs]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Printable:
    """A result that prints as a table, and shows as one in a notebook."""

    def _printed(self) -> Summary:
        """By default its `summary()`."""
        return cast(Any, self).summary()

    def __repr__(self) -> str:
        return self._printed().as_text()

    def _repr_html_(self) -> str:
        return self._printed().as_html()


def rounded(values: pd.Series, errors: Iterable[float]) -> pd.Series:
    """Simulated figures as text, each down to the first digit of its simulation error."""
    texts = [to_its_error(*pair) for pair in zip(values, errors, strict=True)]
    # Trailing spaces keep the decimal points in a column.
    decimals = [len(text) - text.index(".") if "." in text else 0 for text in texts]
    padded = [text + " " * (max(decimals) - own) for text, own in zip(texts, decimals, strict=True)]
    return pd.Series(padded, values.index)


def escape(text: str) -> str:
    """For LaTeX."""
    greek = {letter: _as_command(letter) for letter in _GREEK if letter in text}
    return text.translate(str.maketrans(_LATEX | greek))


def _as_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name if letter.islower() else name.capitalize()}$"


def level_label(level: Any, factor: str | None = None) -> str:
    """A factor's level in a study, with the factor's name where the level alone would not tell."""
    text = f"{level:.6g}" if isinstance(level, float) else str(level)
    return text if factor is None or isinstance(level, str) else f"{factor} = {text}"


def format_value(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return label(value)
    value = float(value)
    if np.isnan(value):
        return "-"
    if value != 0 and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1000 else f"{value:.2f}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The levels of the index share the first column."""
    index = table.index
    levels = [
        [str(name or ""), *map(label, index.get_level_values(k))]
        for k, name in enumerate(index.names)
    ]
    padded = [[text.ljust(max(map(len, level))) for text in level] for level in levels]
    first, *names = ("  ".join(row).rstrip() for row in zip(*padded, strict=True))
    rows = zip(names, table.itertuples(index=False), strict=True)
    header = [first, *map(label, table.columns)]
    return [header, *([name, *map(format_value, row)] for name, row in rows)]


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    spare = max((_WIDTH - first - sum(widths)) // max(len(widths), 1), 2)
    first = max(first, _WIDTH - sum(widths) - spare * len(widths))
    return [
        name.ljust(first) + "".join(c.rjust(w + spare) for c, w in zip(row, widths, strict=True))
        for name, *row in rows
    ]
