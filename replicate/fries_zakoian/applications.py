"""Section 6 and appendix R: six financial series. Their MAR(p, q) has p leads and q lags."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import jaxmar as jm
from jaxmar.estimation.var.gaussian import gaussian_log_likelihood
from replicate.data import PRICES, NoData, UnusableData
from replicate.run import Run, Table, beside, listed

PVALUES = {
    "Boeing": [0.2, 13.8],
    "Exxon": [88.5],
    "Coca-Cola": [64.2],
    "Walmart": [6.39],
    "Hang Seng": [3.5, 3.4, 8.19],
    "Shiller P/E": [0.02, 0.01, 0.9, 0.8, 1.3, 6.69],
}
ORDERS = {name: len(each) for name, each in PVALUES.items()}
TAIL_INDICES = dict(zip(PRICES, [1.79, 1.69, 1.64, 1.67, 1.38, 1.54], strict=True))
AIC_ORDERS = dict(zip(PRICES, [4, 1, 1, 1, 1, 8], strict=True))
# For the orders 1 to 6: the favoured number of leads, its area, and the others' median area.
CLUSTERING = {
    "Boeing": (
        [1, 1, 2, 2, 4, 6],
        [8.67, 5.33, 5.15, 7.05, 3.5, 3],
        [31.1, 14.2, 11.5, 15.2, 12, 10.3],
    ),
    "Exxon": (
        [1, 1, 1, 3, 5, 5],
        [3.25, 2.75, 2.25, 3, 0, 0],
        [25.7, 13.58, 13.1, 6.63, 8.64, 5.5],
    ),
    "Coca-Cola": (
        [1, 2, 1, 4, 5, 6],
        [2.67, 1.67, 1.33, 1, 1, 0],
        [51.7, 27.8, 27.7, 11.7, 12.9, 11.4],
    ),
    "Walmart": ([1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 1, 0], [29.3, 15.0, 10.5, 9.57, 6.74, 5.73]),
    "Hang Seng": (
        [0, 1, 1, 1, 3, 1],
        [7.75, 5.75, 0.5, 0.5, 2, 0.5],
        [17, 9.33, 6.17, 5.66, 5.67, 4.2],
    ),
    "Shiller P/E": (
        [1, 1, 1, 1, 3, 2],
        [15.6, 9.58, 1.64, 2.13, 2, 1.33],
        [51.2, 25.5, 8, 5.95, 4.88, 5],
    ),
}
# The noncausal roots, and the causal ones.
BY_CLUSTERING = {
    "Boeing": ("0.95", "0.18"),
    "Exxon": ("0.95", "none"),
    "Coca-Cola": ("0.90", "none"),
    "Walmart": ("0.91", "none"),
    "Hang Seng": ("0.37", "0.89, -0.27"),
    "Shiller P/E": ("0.58 ± 0.29i", "0.96, -0.70, -0.21 ± 0.60i"),
}
BY_LIKELIHOOD = {
    "Boeing": ("0.96, 0.11", "none"),
    "Exxon": ("0.97", "none"),
    "Coca-Cola": ("0.93", "none"),
    "Walmart": ("0.93", "none"),
    "Hang Seng": ("0.92, 0.28, -0.21", "none"),
    "Shiller P/E": ("0.95, 0.51 ± 0.23i, -0.45", "-0.21 ± 0.44i"),
}
LEADS_BY_LIKELIHOOD = dict(zip(PRICES, [2, 1, 1, 1, 3, 4], strict=True))


@cache
def detrended(run: Run) -> dict[str, pd.Series]:
    """Those of the six whose files are there, each less its linear trend."""
    found = {}
    for name, source in PRICES.items():
        try:
            y = source.read(run).iloc[:, 0]
        except UnusableData:
            raise
        except NoData:
            continue
        dates = np.arange(len(y))
        found[name] = y - np.polyval(np.polyfit(dates, y, 1), dates)
    if not found:
        files = ", ".join(dict.fromkeys(source.file for source in PRICES.values()))
        raise NoData(f"this needs one or more of {files}. Name their folder with --data FOLDER.")
    return found


def _by_series(run: Run, header: list[Any], rows_of: Callable[[str, pd.Series], Table]) -> Table:
    rows, found = [["Series", *header]], detrended(run)
    for name, source in PRICES.items():
        absent = [[f"no {source.file}", *[""] * (len(header) - 1)]]
        rows += [[name, *row] for row in (rows_of(name, found[name]) if name in found else absent)]
    return rows


def portmanteau(run: Run) -> Table:
    """Fries and Zakoian (2017), Table 4: p-values in % of the portmanteau test with 50 lags"""

    def rows(name: str, y: pd.Series) -> Table:
        fits = [jm.fit_least_squares(y, order) for order in range(1, 7)]
        pvalues = [fit.portmanteau(50, "stable")["pvalue"].iloc[-1] for fit in fits]
        cells = [f"{100 * pvalue:.1f}" for pvalue in pvalues]
        for k, published in enumerate(PVALUES[name]):
            cells[k] += f" [{published:g}]"
        alpha = fits[ORDERS[name] - 1].stable_law.alpha
        return [[*cells, *beside([alpha], [TAIL_INDICES[name]], ".2f")]]

    return _by_series(run, [*(f"order {k}" for k in range(1, 7)), "alpha"], rows)


def clustering(run: Run) -> Table:
    """Fries and Zakoian (2017), Table 5: the allocation with the least excess clustering"""

    def rows(name: str, y: pd.Series) -> Table:
        found = []
        for order, (leads, *theirs) in enumerate(zip(*CLUSTERING[name], strict=True), 1):
            table = jm.fit_least_squares(y, order).clustering()
            areas = table["area"].to_numpy()
            tied = " or ".join(map(str, sorted(set(table["s"][areas == areas[0]]))))
            cells = beside([areas[0], np.median(areas[1:])], theirs, ".2f")
            found.append([order, f"{tied} [{leads}]", *cells])
        return found

    return _by_series(run, ["Order", "Leads", "Area", "Median of the others"], rows)


def _roots(leads: Any, lags: Any, published: tuple[str, str]) -> list[str]:
    ours = [listed(np.roots([1, *-np.asarray(x)])) for x in (leads, lags)]
    return [f"{a} [{b}]" for a, b in zip(ours, published, strict=True)]


def selection(run: Run) -> Table:
    """Fries and Zakoian (2017), Table 6: the roots that clustering selects at the paper's order"""

    def rows(name: str, y: pd.Series) -> Table:
        best = jm.fit_least_squares(y, ORDERS[name]).clustering().iloc[0]
        return [_roots(best["psi"], best["phi"], BY_CLUSTERING[name])]

    return _by_series(run, ["Noncausal", "Causal"], rows)


def orders(run: Run) -> Table:
    """Fries and Zakoian (2017), Table Q.3: the total order by AIC, up to 8"""

    def rows(name: str, y: pd.Series) -> Table:
        x = y.to_numpy()[:, None]
        cells = []
        for first in (range(1, 9), [8] * 8):
            aic = []
            for p, start in enumerate(first, 1):
                dates = np.arange(start, len(x))
                llf = gaussian_log_likelihood(x, x[:, :0], p, True, dates)
                aic.append((p + 1 - llf) / len(dates))
            cells += beside([np.argmin(aic) + 1], [AIC_ORDERS[name]], "d")
        return [cells]

    return _by_series(run, ["Each on its own sample", "On common dates"], rows)


def likelihood(run: Run) -> Table:
    """Fries and Zakoian (2017), Table Q.4: the roots by the t likelihood at the paper's order"""

    def rows(name: str, y: pd.Series) -> Table:
        fits = [jm.fit_mar(y, ORDERS[name] - s, s) for s in range(ORDERS[name] + 1)]
        best, theirs = max(fits, key=lambda fit: fit.llf), fits[LEADS_BY_LIKELIHOOD[name]]
        found = {"the best": best} | ({} if best is theirs else {"the paper's": theirs})
        return [
            [label, *_roots(fit.model.psi, fit.model.phi, BY_LIKELIHOOD[name]), f"{fit.llf:.2f}"]
            for label, fit in found.items()
        ]

    return _by_series(run, ["Number of leads", "Noncausal", "Causal", "Log-likelihood"], rows)


TABLES = {
    "fz-4": portmanteau,
    "fz-5": clustering,
    "fz-6": selection,
    "fz-q3": orders,
    "fz-q4": likelihood,
}
