"""Whether residuals look like independent draws from the fitted law."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import scipy

from jaxmar._utils.eager import Eager
from jaxmar._utils.frames import in_a_frame
from jaxmar.data.dataset import Labelled
from jaxmar.data.gaps import is_observed
from jaxmar.estimation.criteria import ChiSquareTest
from jaxmar.inference.serial import jarque_bera, serial_test
from jaxmar.results.common import product_index
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnostics(Printable):
    """Bands and p-values come from permutations of the residuals, so they hold under any tails."""

    def __init__(
        self,
        residuals: Labelled,
        slopes: np.ndarray,
        noise: Any,
        lags: int,
        alpha: float,
        seed: int,
        permutations: int,
    ) -> None:
        is_counted = is_observed(residuals.to_numpy())
        dates = None if is_counted.all() else np.flatnonzero(is_counted)
        self._residuals = pd.DataFrame(residuals)[is_counted]
        self._noise = noise
        self._lags = lags
        values = self._residuals.to_numpy()
        # One outlier swamps the squares, so ranks have far more power under heavy tails.
        ranks = (self._residuals - self._residuals.median()).abs().rank().to_numpy()
        transforms = {"errors": values, "squares": values**2, "ranked sizes": ranks}
        # Estimation moves the errors' own autocorrelations, and hardly those of their sizes.
        self._serial = {
            name: serial_test(
                x, lags, alpha, seed, slopes if x is values else None, permutations, dates
            )
            for name, x in transforms.items()
        }

    @property
    def autocorrelations(self) -> pd.DataFrame:
        """Of the errors, their squares and their "ranked sizes"; for several series, across them.

        A ranked size is the rank of an error's absolute deviation from the median.
        """
        names = self._residuals.columns.map(str)
        index = product_index(
            of=list(self._serial), lag=range(1, self._lags + 1), series=names, lagged=names
        )
        values = [np.stack(test[:3], axis=-1).reshape(-1, 3) for test in self._serial.values()]
        table = pd.DataFrame(np.vstack(values), index, ["correlation", "lower", "upper"])
        return table.droplevel(["series", "lagged"]) if len(names) == 1 else table

    @property
    def tests(self) -> pd.DataFrame:
        """`pvalue` allows for estimation and any tails. The textbook `chi2_pvalue` does neither.

        That of the errors is NaN unless there are more lags than the model has.
        """
        df, rows = self._lags * self._residuals.shape[1] ** 2, {}
        for name, test in self._serial.items():
            textbook = ChiSquareTest.of(test.statistic, df).pvalue
            rows[f"Ljung-Box, {name}"] = (test.statistic, test.pvalue, textbook)
        for name, errors in self._residuals.items():
            statistic, pvalue = jarque_bera(errors.to_numpy())
            suffix = f", {name}" if self._residuals.shape[1] > 1 else ""
            rows[f"Jarque-Bera{suffix}"] = (statistic, pvalue, pvalue)
        return pd.DataFrame(rows, ["statistic", "pvalue", "chi2_pvalue"]).T

    def summary(self) -> Summary:
        """The `tests`, with a note on how to read them."""
        facts = {"Residuals": len(self._residuals), "Lags": self._lags}
        note = (
            "A small Ljung-Box p-value means that dependence is left. Jarque-Bera should reject: "
            "normal errors cannot tell lags from leads."
        )
        tests = self.tests
        tests[["pvalue", "chi2_pvalue"]] = tests[["pvalue", "chi2_pvalue"]].map("{:.3f}".format)
        return Summary("Residual diagnostics", facts, [tests], [note])

    def plot(self) -> "Figure":
        """The residuals, their quantiles against the fitted law's, and the autocorrelations.

        The band of the quantiles holds each with a chance of 95%.
        """
        from jaxmar.results.plots.diagnostics import plot_diagnostics

        count = len(self._residuals)
        ranks = np.arange(1, count + 1)
        band = scipy.special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]])
        levels = np.vstack([(ranks - 0.5) / count, band])
        if self._noise.event_shape:
            draws = _sample(self._noise, jax.random.key(0), count=max(100_000, 10 * count))
            quantiles = np.quantile(draws, levels, axis=0)
        else:
            of_a_row = partial(in_a_frame, partial(_quantile, self._noise))
            quantiles = np.array([of_a_row(row) for row in levels])[..., None]
        shown = {name: self._serial[name] for name in ("errors", "squares")}
        return plot_diagnostics(self._residuals, quantiles, shown)


_sample = Eager(lambda noise, key, count: noise.sample(key, count), "the errors' law", "count")
_quantile = Eager(lambda noise, levels: noise.quantile(levels), "the errors' law")
