"""Choosing the order of a mixed VAR."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice, as_count
from jaxmar.data.dataset import Dataset
from jaxmar.data.trend import Detrend
from jaxmar.estimation.var.gaussian import gaussian_log_likelihood, gaussian_n_params
from jaxmar.results.common import CRITERIA, information_criteria
from jaxmar.results.fits.var import VARResults
from jaxmar.results.selection.base import Selection


def select_var(
    y: Any,
    max_order: int = 4,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    *,
    criterion: str = "bic",
    missing: str = "raise",
    **options: Any,
) -> "VARSelection":
    """Rank the orders from 1 to `max_order` by "aic", "bic" or "hqic", and fit the best.

    The ranks come from Gaussian causal fits on the same dates, which have the order of the mixed
    model (Davis and Song 2012, section 5). The other arguments are those of `fit_var`.
    """
    data, top = (
        Dataset.of(y, None, detrend, missing, several=True),
        as_count(max_order, "max_order", 1),
    )
    criterion, n, nobs = (
        as_choice(criterion, "criterion", CRITERIA),
        len(data.names),
        len(data.y) - top,
    )
    if nobs < (needed := 2 * (n * top + 1) + n):
        raise ValueError(
            f"Too few observations: {n} series at order {top} need {needed + top} rows, but y has "
            f"{len(data.y)}. Lower max_order."
        )
    data.check_variation(const)
    orders = list(range(1, top + 1))
    with np.errstate(divide="ignore"):
        llf = np.array([gaussian_log_likelihood(data.values, p, const, top) for p in orders])
    columns = {"p": orders, "nobs": nobs, "llf": llf}
    columns |= information_criteria(
        llf, np.array([gaussian_n_params(n, p, const) for p in orders]), nobs
    )
    table = pd.DataFrame(columns, pd.Index([f"VAR({p})" for p in orders], name="model"))
    table = table.assign(delta=table[criterion] - table[criterion].min()).sort_values(criterion)
    options = {
        "p": int(table["p"].iloc[0]),
        "noise": noise,
        "method": method,
        "const": const,
    } | options
    return VARSelection(table, VARResults._fit(data, options), criterion)


class VARSelection(Selection):
    """What `select_var` returns. In `table`, `delta` is the criterion less the best one's."""

    def __init__(self, table: pd.DataFrame, best: VARResults, criterion: str) -> None:
        self.best, self.criterion = best, criterion
        super().__init__(best._data.name, table, (), best.warnings)

    @property
    def _title(self) -> str:
        return f"Gaussian causal VAR orders ranked by {self.criterion.upper()}"

    def _facts(self) -> dict[str, Any]:
        return {"Residuals in each": int(self.table["nobs"].iloc[0])}

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table.drop(columns=["p", "nobs"])]
