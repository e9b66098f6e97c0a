"""Several fits side by side, as a paper prints them."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_count
from jaxmar.results.fits.base import Results
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary, escape

_DYNAMICS = ("phi", "psi", "theta", "kappa")
_LETTERS = {name: name for name in (*_DYNAMICS, "alpha", "beta")} | {"df": "nu", "scale": "sigma"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_NAME = re.compile(r"([a-z]+)(\d*)(\[.*\])?")
_LEGEND = "Standard errors are in parentheses."


def compare(fits: Mapping[str, Results] | Sequence[Results], *, digits: int = 3) -> "Comparison":
    """A table with a column for each fit, as text, HTML or LaTeX.

    It warns if the likelihoods, and so AIC and BIC, cannot be compared.

    Args:
        fits: Results of `fit_mar` and its like, under their headings. Those in a list are numbered.
        digits: The decimals. A standard error gets more if it would show fewer than two digits.

    Example:
        >>> import jaxmar as jm
        >>> brent = jm.datasets.load_oil()["Brent"]
        >>> fits = {f"s = {s}": jm.fit_mar(brent, 2 - s, s) for s in (0, 1)}
        >>> jm.compare(fits).params.index.tolist()
        ['phi1', 'phi2', 'psi1', 'df', 'scale', 'const']
    """
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError('fits must map headings to fits, as in {"MAR(1,1)": res}, or be a list.')
    for name, fit in fits.items():
        if not isinstance(fit, Results):
            remedy = "Pass its `.best`." if hasattr(fit, "best") else "Use fit_mar or its like."
            raise ValueError(f"{name!r} is a {type(fit).__name__}, not one fitted model. {remedy}")
    comparison = Comparison(fits, as_count(digits, "digits"))
    warn(comparison.warnings)
    return comparison


class Comparison(Printable):
    """What `compare` returns."""

    def __init__(self, fits: Mapping[str, Results], digits: int) -> None:
        self._fits = dict(fits)
        self._digits = digits
        names = dict.fromkeys(name for fit in fits.values() for name in fit.params.index)
        rows = sorted(names, key=_place)
        self.params = pd.DataFrame({name: fit.params for name, fit in fits.items()}).loc[rows]
        """The estimates, with a column for each fit; NaN where it has no such parameter."""
        self.bse = pd.DataFrame({name: fit.bse for name, fit in fits.items()}).loc[rows]
        """Their standard errors."""
        self.warnings = [*self._doubts()]
        """Why the likelihoods cannot be compared, or the standard errors trusted."""

    def as_text(self) -> str:
        """The table as plain text."""
        return self._printed().as_text()

    def as_html(self) -> str:
        """The table as HTML."""
        return self._printed().as_html()

    def as_latex(self) -> str:
        """A `tabular` for the package booktabs, and a paragraph with its notes."""

        def line(name: str, cells: Sequence[str]) -> str:
            return " & ".join([name, *map(_in_latex, cells)]) + r" \\"

        headings = ["", *(escape(str(name)) for name in self._fits)]
        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._fits)}}}", r"\toprule"]
        lines += [" & ".join(headings) + r" \\", r"\midrule"]
        lines += [line(_latex_name(name), cells) for name, cells in self._estimates()]
        lines += [r"\midrule", *(line(*row) for row in self._measures())]
        lines += [r"\bottomrule", r"\end{tabular}", ""]
        notes = escape(" ".join([_LEGEND, *self.warnings]))
        return "\n".join([*lines, rf"{{\footnotesize {notes}\par}}"])

    def _printed(self) -> Summary:
        rows = [(_greek_name(name), cells) for name, cells in self._estimates()]
        names, cells = zip(*rows, ("", [""] * len(self._fits)), *self._measures(), strict=True)
        table = pd.DataFrame(list(cells), list(names), list(map(str, self._fits)))
        notes = [_LEGEND, *(f"Warning: {text}" for text in self.warnings)]
        return Summary("Comparison of fits", {}, [table], notes)

    def _estimates(self) -> Iterator[tuple[str, Sequence[str]]]:
        """Each parameter's row, and under it that of its standard errors."""
        for name in self.params.index:
            pairs = zip(self.params.loc[name], self.bse.loc[name], strict=True)
            values, errors = zip(*(self._cells(*pair) for pair in pairs), strict=True)
            yield name, values
            yield "", errors

    def _cells(self, value: float, error: float) -> tuple[str, str]:
        if math.isnan(value):
            return "", ""
        size = error if error > 0 else abs(value) or 1
        digits = max(self._digits, 1 - math.floor(math.log10(size)) if size < 0.1 else 0)
        if not error > 0:
            return f"{value:z.{digits}f}", "(fixed)" if error == 0 else "(none)"
        return f"{value:z.{digits}f}", f"({error:.{digits}f})"

    def _measures(self) -> Iterator[tuple[str, Sequence[str]]]:
        fits = self._fits.values()
        yield "Model", [fit.model.title for fit in fits]
        yield "Errors", [fit.model.noise.family_name for fit in fits]
        yield "Residuals", [str(fit.nobs) for fit in fits]
        for title, name in {"Log-likelihood": "llf", "AIC": "aic", "BIC": "bic"}.items():
            yield title, ["" if x.fit.by_gcov else f"{getattr(x, name):.2f}" for x in fits]

    def _doubts(self) -> Iterator[str]:
        fits = {name: each for name, each in self._fits.items() if not each.fit.by_gcov}
        for name, other in list(fits.items())[1:]:
            first = next(iter(fits))
            pair = f"The likelihoods of {first} and {name} cannot be compared"
            if not _is_same_series(fits[first], other):
                yield f"{pair}: they are of other data, or of other transforms of them."
            elif other.nobs != fits[first].nobs:
                yield (
                    f"{pair}: they sum over {fits[first].nobs} and {other.nobs} residuals. Use "
                    "equal total orders, or select_mar and its like."
                )
            elif (
                len({getattr(x.model, "presample", None) for x in (fits[first], other)} - {None})
                > 1
            ):
                yield f"{pair}: only one estimates its pre-sample errors. Give both one presample=."
        for name, each in self._fits.items():
            if not each.converged:
                yield f"The fit of {name} did not converge."
            elif each.fit.has_infinite_variance:
                yield f"{name} has errors of infinite variance, so its standard errors are rough."


def _is_same_series(first: Results, second: Results) -> bool:
    """In any order of the columns."""
    one, other = (
        each.fit.data.values.reshape(len(each.fit.data.index), -1) for each in (first, second)
    )
    if one.shape != other.shape:
        return False
    return np.allclose(np.sort(one), np.sort(other), rtol=1e-9, atol=0, equal_nan=True)


def _place(name: str) -> tuple[int, int]:
    """Lags and leads come first, and the rest as they appear."""
    found = _NAME.fullmatch(name)
    if found and found[1] in _DYNAMICS and found[2]:
        return _DYNAMICS.index(found[1]), int(found[2])
    return len(_DYNAMICS), 0


def _symbol(name: str) -> tuple[str, str, str] | None:
    """The name of its Greek letter, which is a capital for a matrix; its lag; and its place."""
    found = _NAME.fullmatch(name)
    if not found or found[1] not in _LETTERS:
        return None
    is_matrix = found[3] and found[1] in ("phi", "psi", "scale")
    letter = _LETTERS[found[1]]
    return letter.capitalize() if is_matrix else letter, found[2], found[3] or ""


def _greek_name(name: str) -> str:
    if not (symbol := _symbol(name)):
        return name
    letter, lag, place = symbol
    case = "SMALL" if letter.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {letter}") + lag.translate(_SUBSCRIPTS) + place


def _latex_name(name: str) -> str:
    if not (symbol := _symbol(name)):
        return escape(name)
    letter, lag, place = symbol
    subscript = f"_{{{lag}}}" if lag else ""
    return f"$\\{letter}{subscript}${escape(place)}"


def _in_latex(cell: str) -> str:
    return f"${cell}$" if re.fullmatch(r"[-\d.()]+", cell) else escape(cell)
