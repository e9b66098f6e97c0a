"""Numbers just outside a table, which may be observations whose dates could not be read."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.dates.labels import printable
from jaxmar.data.dates.text import names_a_month
from jaxmar.data.files.number_text import is_number, resembles_a_number

_SUMMARY = re.compile(
    r"total|\bsum|average|\bavg|mean|median|\bm(in|ax)|\bcount|change|weight|\bbase|[%=]"
    r"|gesamt|durchschnitt|moyenne|合[計计]|平均|합계|평균",
    re.IGNORECASE,
)
_LISTED = 5


def undated_numbers(
    labels: pd.Series, values: pd.DataFrame, dated: pd.Index, unit: str = "Line"
) -> Iterator[str]:
    """A note on the rows of numbers outside `dated`, unless they are headers or summaries."""
    places = labels.index.get_indexer(dated)
    lost = []
    for place in np.setdiff1d(np.arange(len(labels)), places):
        label = str(labels.iloc[place])
        numbers = list(filter(_is_a_value, values.iloc[place]))
        if not numbers or _SUMMARY.search(label):
            continue
        # Just above the table, whole numbers are more often the names of its columns.
        is_above = 0 < place == places[0] - 1 and not label and any(map(_has_a_fraction, numbers))
        is_below = place == places[-1] + 1 or (place > places[-1] and not label)
        if is_above or is_below or re.search(r"\d", label) or names_a_month(label):
            lost.append(labels.index[place])
    if lost:
        *others, last = lost
        label = f" in a known form, only {printable(labels[last])!r}" if labels[last] != "" else ""
        listed = ", ".join(f"{line:.0f}" for line in others[-_LISTED:])
        more = f" So are {len(others)} more, such as {unit.lower()} {listed}." if others else ""
        yield f"{unit} {last:.0f} has numbers but no date{label}, and is left out.{more}"


def _is_a_value(cell: Any) -> bool:
    """With a footnote too, as in 4.5 (est.)."""
    return is_number(cell) or (_has_a_fraction(cell) and resembles_a_number(str(cell).split()[0]))


def _has_a_fraction(cell: Any) -> bool:
    return bool(re.search(r"\d[.,]\d*[1-9]", str(cell)))
