"""Two-sided impulse responses of a fitted VAR."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_count, as_flag
from jaxmar._utils.eager import Eager
from jaxmar.batch import map_items
from jaxmar.models import VectorModel
from jaxmar.results.common import check_alpha, product_index
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImpulseResponses(Printable):
    """What `irf` returns. At negative lags the series move before the error."""

    def __init__(
        self,
        model: VectorModel,
        refits: Any,
        names: list[str],
        lags: int,
        orthogonal: bool,
        alpha: float,
    ) -> None:
        orthogonal = as_flag(orthogonal, "orthogonal")
        static: dict[str, Any] = {"lags": as_count(lags, "lags"), "orthogonal": orthogonal}
        columns = {"value": _of_one(None, model, **static)}
        if refits is not None:
            draws = map_items(partial(_responses, **static), refits)
            levels = [check_alpha(alpha) / 2, 1 - alpha / 2]
            # As in `BootstrapResults.conf_int`. The default rule is too narrow for few refits.
            ends = np.quantile(draws, levels, axis=0, method="weibull")
            columns["lower"], columns["upper"] = ends
        is_component = orthogonal and model.noise.has_components
        shocks = [f"component {k}" for k in range(model.n)] if is_component else names
        index = product_index(response=names, shock=shocks, lag=range(-lags, lags + 1))
        self.table = pd.DataFrame(
            {name: np.moveaxis(x, 0, -1).ravel() for name, x in columns.items()}, index
        )
        """A row for each response, shock and lag."""

    def plot(self) -> "Figure":
        """The responses and any bands, with a row for each series and a column for each shock."""
        from jaxmar.results.plots.responses import plot_responses

        return plot_responses(self.table)

    def _printed(self) -> Summary:
        responses = self.table["value"].unstack("shock")
        return Summary("Impulse responses, with a column for each shock", {}, [responses])


def _responses(_: None, model: VectorModel, lags: int, orthogonal: bool) -> jax.Array:
    return model.ma_coefficients(lags, orthogonal)


_of_one = Eager(_responses, "the impulse responses", "lags", "orthogonal", brief=True)
