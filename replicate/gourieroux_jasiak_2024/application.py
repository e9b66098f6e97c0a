"""Section 6.2: Bitcoin and Ether."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import jaxmar as jm
from replicate.data import CRYPTO
from replicate.gourieroux_jasiak_2024.simulations import ENTRIES, LAGS
from replicate.run import Run, Table, beside, listed

NAMES = ["Bitcoin", "Ether"]
# The paper gives its 90% intervals less the sample means, which are added back here.
FORECASTS = [[46727, 46527, 47317], [3499.56, 3451.56, 3568.56]]
OUTCOMES = [46622.67, 3521.24]


def prices(run: Run) -> pd.DataFrame:
    return CRYPTO.read(run).set_axis(NAMES, axis=1)


@cache
def fit(run: Run, n_noncausal: int = 1) -> Any:
    """By default with the paper's one noncausal root, which its shocks and states need."""
    options = {"transforms": "powers", "lags": LAGS, "n_noncausal": n_noncausal}
    return jm.fit_var(prices(run), 1, method="gcov", detrend=2, **options)


def roots(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.2: GCov for each number of noncausal roots"""
    rows: Table = [["Noncausal roots", "Eigenvalues", "Criterion", "p-value of the test"]]
    for count in range(3):
        found = fit(run, count)
        test, theirs = found.specification_test(), " [1.171, -0.488]" if count == 1 else ""
        values = listed(found.model.roots, 3) + theirs
        rows.append([count, values, f"{test.statistic / found.nobs:.3f}", f"{test.pvalue:.3f}"])
    return rows


def estimates(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.2: the mixed VAR(1), with prices in dollars"""
    found = fit(run)
    return [
        ["", *ENTRIES],
        ["estimate", *(f"{x:.3f}" for x in found.params.iloc[:4])],
        ["standard error", *beside(found.bse.iloc[:4], [0.014, 0.013, 0.022, 0.019])],
    ]


def states(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.2: the states, for one unit of Bitcoin"""
    weights, variances = fit(run).state_weights, fit(run).state_variances["implied"]
    rows: Table = [["State", "Units of Ether", "Variance"]]
    for name, (bitcoin, ether) in weights.iterrows():
        variance = variances[name] / bitcoin**2
        rows.append([name.removesuffix("1"), f"{ether / bitcoin:.2f}", f"{variance:,.0f}"])
    return rows


def forecasts(run: Run) -> Table:
    """Gourieroux and Jasiak (2024), section 6.2: the forecast of 4 April 2022"""
    law = fit(run).get_forecast(1, stationary="kernel")
    ours = np.column_stack([law.joint_mode(), law.conf_int(0.1).to_numpy().reshape(2, 2)])
    rows = [[NAMES[k], *beside(ours[k], FORECASTS[k], ".0f"), f"[{OUTCOMES[k]}]"] for k in range(2)]
    return [["", "Mode", "5%", "95%", "Outcome"], *rows]


TABLES = {
    "gj24-crypto-roots": roots,
    "gj24-crypto-estimates": estimates,
    "gj24-crypto-states": states,
    "gj24-crypto-forecast": forecasts,
}
