"""The autocorrelations of a MAR's components, as a table and a plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar._utils.eager import Eager
from jaxmar.fitting.keys import key_from_seed
from jaxmar.inference.autocorrelations import component_autocorrelations
from jaxmar.results.common import check_alpha, product_index
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_autocorrelations = Eager(
    component_autocorrelations, "the autocorrelations", "lags", "alpha", "bands", "replications"
)


class ComponentAutocorrelations(Printable):
    """What `autocorrelations` returns."""

    def __init__(
        self, model: Any, y: np.ndarray, lags: int, alpha: float, bands: str, seed: int
    ) -> None:
        count = max(999, int(2 / check_alpha(alpha)))
        options = {"lags": lags, "alpha": alpha, "bands": bands, "replications": count}
        found = _autocorrelations(model, y, key=key_from_seed(seed), **options)
        if bands == "limit" and model.noise.tail_index <= 2:
            warn(["Under infinite variance the limit's bands do not hold. Use bands='simulated'."])
        index = product_index(component=["u", "v", "errors"], lag=range(1, lags + 1))
        self.table = pd.DataFrame({name: x.ravel() for name, x in found._asdict().items()}, index)
        """A row for each component and lag. The errors' band is that of independent values."""

    def plot(self) -> "Figure":
        """The sample values as bars, with the theoretical ones and their bands."""
        from jaxmar.results.plots.diagnostics import plot_autocorrelations

        return plot_autocorrelations(self.table)

    def _printed(self) -> Summary:
        return Summary("Autocorrelations", {}, [self.table.map("{:.3f}".format)])
