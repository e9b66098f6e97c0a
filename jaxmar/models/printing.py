"""Printing that needs no pandas, and so serves the JAX door too."""

import math
from collections.abc import Mapping, Sequence


def text_table(title: str, columns: Mapping[str, Sequence[object]]) -> str:
    """The first column holds the names of the rows."""
    cells = [[heading, *map(str, values)] for heading, values in columns.items()]
    names, *figures = cells
    aligned = [[text.ljust(max(map(len, names))) for text in names]]
    aligned += [[text.rjust(max(map(len, own))) for text in own] for own in figures]
    return "\n".join([title, *map("  ".join, zip(*aligned, strict=True))])


def to_its_error(value: float, error: float) -> str:
    """A simulated figure, down to the first digit of its simulation error."""
    if math.isnan(value):
        return "-"
    if math.isinf(value) or not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = -math.floor(math.log10(error))
    size = math.floor(math.log10(abs(value))) if value else -decimals
    if decimals < 0:
        # A large figure that its error swamps still shows its size.
        decimals = max(decimals, -max(size, 0))
    if decimals > 7 or size > 8:
        return f"{value:.{max(size + decimals, 0)}e}"
    return f"{round(float(value), decimals):z.{max(decimals, 0)}f}"
