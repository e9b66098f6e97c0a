"""One model for each series of a panel."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Labelled
from jaxmar.data.dates.checks import doubts_about
from jaxmar.data.inputs.panels import Id, Panel
from jaxmar.data.trend import Detrend
from jaxmar.estimation import Status
from jaxmar.estimation.criteria import information_criteria
from jaxmar.fitting.estimators.scalar import MAREstimator, MARMAEstimator
from jaxmar.fitting.estimators.vector import MultiplicativeEstimator, VAREstimator
from jaxmar.fitting.panel import Preparation, fit_each
from jaxmar.fitting.single import ModelEstimator
from jaxmar.models import Volatility
from jaxmar.noise import noise_family
from jaxmar.results import doubts
from jaxmar.results.notices import warn
from jaxmar.results.studies.quantities import tidy


def fit_panel(
    data: Values,
    r: int = 1,
    s: int = 1,
    noise: object = "t",
    method: str = "aml",
    const: bool = True,
    detrend: Detrend = None,
    *,
    log: bool = False,
    diff: int = 0,
    volatility: str | Volatility | None = None,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    id: Id = None,
    date: Hashable = None,
    value: Hashable | list[Hashable] = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the same model to each series, and return a row for each with its `status`.

    The model is a MAR(r, s), or with `ma_lags` or `ma_leads` a MARMA. If `value` lists several
    columns, each id gets a multiplicative VAR(r, s), or with `p` a mixed VAR.

    Missing values at the ends of a series are trimmed. A series that cannot be fitted gets NaN and
    a status that says why: NOT_FINITE also if `log` meets a value that is not positive.

    Args:
        data: A table with a series in each column, or a long one with `id`, `date` and `value`.
        r: The number of lags.
        s: The number of leads.
        noise: The family of the errors: "t", "cauchy", "skew_t", "laplace", "normal", "stable", or
            a jaxmar or numpyro distribution of the family to fit.
        method: "aml" (Newton's method), "bhhh", "fixed_point" or "gcov", as in `fit_mar`.
        const: Whether to estimate a constant. If not, it is zero.
        detrend: The degree of a polynomial in time, or a `HodrickPrescott`. Each series gets its
            own.
        log: Whether to take logarithms.
        diff: 1 to take first differences, after any logarithm.
        volatility: "gas", "leverage" or a `Volatility` for a changing scale, as in `fit_mar`.
        seasonal: The number of seasons, whose means are removed before the fit and put back in
            forecasts. True reads it from the dates.
        missing: By default a series with a gap gets the status NOT_FINITE. "skip", "drop" and
            "interpolate" are as in `fit_mar`.
        id: In a long table, the name of the column that tells the series apart, or a list.
        date: In a long table, the name of the column of dates.
        value: In a long table, the name of the column of values, or for VARs a list of them.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        options: `ma_lags`, `ma_leads` or `p`; and such as `fixed`, `extra_starts` and `cov_type`,
            as in `estimate_mar`. A panel takes no `exog`.
    """
    options |= {"noise": noise, "method": method, "const": const, "volatility": volatility}
    estimator: ModelEstimator
    if isinstance(value, list):
        estimator = (
            VAREstimator.of(**options)
            if "p" in options
            else MultiplicativeEstimator.of(r=r, s=s, **options)
        )
        remedy = "Use auto_mar on each series"
    else:
        has_average = options.keys() & {"ma_lags", "ma_leads"}
        estimator = (MARMAEstimator if has_average else MAREstimator).of(r=r, s=s, **options)
        remedy = doubts.how_to_change_the_scale("fit_panel", noise_family(noise), 0, method)
    panel = Panel.of(data, id, date, value)
    preparation = Preparation(detrend, log, diff, seasonal, missing)
    table = panel_table(
        estimator, panel.series(), preparation, progress, remedy if volatility is None else None
    )
    return table.rename_axis(panel.id or "series")


def panel_table(
    estimator: ModelEstimator,
    series: Mapping[Hashable, Labelled],
    preparation: Preparation,
    progress: bool | None = None,
    for_volatility: str | None = None,
) -> pd.DataFrame:
    """With `for_volatility`, a remedy, it warns if the errors' scale seems to change."""
    if not series:
        raise ValueError("data holds no series.")
    panel = fit_each(estimator, list(series.values()), preparation, progress)
    parts = [tidy(fits).assign(nobs=fits.nobs).set_axis(rows) for rows, fits in panel.batches]
    table = pd.concat(parts).sort_index().set_axis(pd.Index(list(series)))
    errors = {f"{name}_se": f"{label}_se" for name, label in panel.names.items()}
    table = table.rename(columns=panel.names | errors)
    sizes = table["nobs"].where(table["llf"].notna())
    table = table.assign(**information_criteria(table["llf"], panel.n_params, sizes))
    failed = table["status"][table["status"].cat.codes >= Status.NOT_CONVERGED].astype(str)
    if len(failed):
        warn([f"{len(failed)} of {len(table)} series failed: {failed.value_counts().to_dict()}."])
    warn(_doubts_about_the_dates(series))
    if for_volatility is not None:
        warn(doubts.about_the_volatility_of_many(panel.volatility_pvalues, for_volatility))
    first = ["status", "nobs"]
    rest = [c for c in table if c not in first and (estimator.has_constant or c[:5] != "const")]
    return table[first + rest]


def _doubts_about_the_dates(series: Mapping[Hashable, Labelled]) -> list[str]:
    """Those of the first series that has any. The columns of a wide table share their dates."""
    indexes = {id(each.index): (name, each.index) for name, each in reversed([*series.items()])}
    found = [
        (name, texts) for name, index in indexes.values() if (texts := list(doubts_about(index)))
    ]
    if not found:
        return []
    (name, texts), others = found[-1], len(found) - 1
    where = "" if len(indexes) < len(series) else f"Series {name!r}: "
    more = f" The dates of {others} more series are in doubt too." if others else ""
    return [f"{where}{text}{more}" for text in texts]
