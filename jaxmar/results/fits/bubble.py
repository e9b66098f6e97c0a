"""The innovations of a fit, and its responses to a bubble shock."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_count, host_floats
from jaxmar._utils.devices import for_one_series
from jaxmar.fitting.keys import key_from_seed
from jaxmar.forecasting.var.innovations import count_noncausal, innovations, state_quantile
from jaxmar.inference.shocks import shock_responses
from jaxmar.results.common import check_alpha, product_index
from jaxmar.results.fits.base import Results
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATE = "noncausal state"


class Bubbles(Results):
    """The part of a fit's methods that follows Gourieroux and Jasiak (2024, section 4)."""

    def innovations(self) -> pd.DataFrame:
        """Independent standard normal innovations, as `jaxmar.innovations` defines them."""
        with for_one_series():
            values = np.asarray(innovations(self.model, self._data.values))
        names = ["noncausal", *(f"causal{k}" for k in range(1, len(self._data.names)))]
        if count_noncausal(self.model) > 1:
            names = self._data.names
        return pd.DataFrame(values, self._data.y.index[-len(values) :], names)

    def state_value_at_risk(self, alpha: float = 0.05) -> pd.Series:
        """At each date, the alpha-quantile of the noncausal state at the next.

        Args:
            alpha: The probability of a state below that value.
        """
        with for_one_series():
            values = np.asarray(state_quantile(self.model, self._data.values, check_alpha(alpha)))
        return pd.Series(values, self._data.y.index[-len(values) :], name="value at risk")

    def bubble_shock(
        self,
        sizes: Values = (-2.0, -1.0, 1.0, 2.0),
        steps: int = 10,
        *,
        at: Hashable = None,
        alpha: float = 0.2,
        draws: int = 500,
        seed: int = 0,
    ) -> "ShockResponses":
        """The responses to shocks to the noncausal innovation (Gourieroux and Jasiak 2024).

        They are those of the model's series, after any logarithm or difference. The model must have
        one noncausal root.

        Args:
            sizes: The shocks, in standard deviations.
            steps: The horizon.
            at: The date of the sample just after which the shock comes, by default the last.
            alpha: The bands hold 1 - alpha of the paths' responses.
            draws: The number of pairs of paths, with and without the shock, for each size.
            seed: The seed of the random numbers.
        """
        y = self._data.values
        sizes = np.unique(host_floats(sizes, "sizes"))
        if at is not None:
            found = self._data.index.get_indexer_for([at])
            if len(found) != 1 or found[0] < 0:
                raise ValueError(f"at must be one date of the sample, but is {at!r}.")
            y = y[: found[0] + 1]
        levels = [0.5, check_alpha(alpha) / 2, 1 - alpha / 2]
        draws = as_count(draws, "draws", 2)
        paths = shock_responses(self.model, y, sizes, steps, draws, key_from_seed(seed))
        figures = np.stack([paths.mean(axis=1), *np.quantile(paths, levels, axis=1)], axis=-1)
        index = product_index(
            response=[STATE, *self._data.names], size=sizes, step=range(1, steps + 1)
        )
        rows = np.moveaxis(figures, 2, 0).reshape(-1, 4)
        return ShockResponses(pd.DataFrame(rows, index, ["mean", "median", "lower", "upper"]))


class ShockResponses(Printable):
    """What `bubble_shock` returns."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        """A row for each response, size and step."""

    def plot(self) -> "Figure":
        """The median responses with their bands, in a panel for the state and for each series."""
        from jaxmar.results.plots.responses import plot_shocks

        return plot_shocks(self.table)

    def _printed(self) -> Summary:
        medians = self.table["median"].unstack("size").map("{:#.3g}".format)
        return Summary("Median responses to bubble shocks, by their size", {}, [medians])
