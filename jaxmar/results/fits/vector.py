"""What the fits of several series share."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from jaxmar._utils.arrays import as_flag
from jaxmar._utils.devices import for_one_series
from jaxmar.results import doubts
from jaxmar.results.common import root_table
from jaxmar.results.fits.prediction import ModelResults
from jaxmar.results.forecasts.impulses import ImpulseResponses
from jaxmar.results.inference.bootstrap import BootstrapResults, replications_of


class VectorResults(ModelResults):
    """Its parameters are named after the series."""

    def irf(
        self,
        lags: int = 10,
        orthogonal: bool = False,
        *,
        bootstrap: BootstrapResults | bool = False,
        alpha: float = 0.05,
        seed: int = 0,
    ) -> ImpulseResponses:
        """The responses to each error, both before it and after.

        Args:
            lags: How many dates to cover on each side of the error.
            orthogonal: Whether the shocks are the standardised innovations, as in the model's
                `ma_coefficients`. If not, each is one unit of one error.
            bootstrap: True, or the result of `.bootstrap()`, adds percentile bands. True runs 499
                replications.
            alpha: One less the confidence level of the bands.
            seed: The seed of the bootstrap that `bootstrap=True` runs.
        """
        if bootstrap is True:
            bootstrap = self.bootstrap(499, seed=seed)
        models = None
        if bootstrap is not False:
            replications_of(bootstrap, self.params)
            models = bootstrap.models
        return ImpulseResponses(self.model, models, self._data.names, lags, orthogonal, alpha)

    def structural_shocks(self, *, gaussian: bool = False) -> pd.DataFrame:
        """The independent sources of the errors (Gourieroux and Jasiak 2024, Example 1).

        The fit must have `noise="independent_t"`. They are the shocks of `irf(orthogonal=True)`,
        and are identified up to their order and signs if at most one is normal. With a noncausal
        root they are not independent of the series' past.

        Args:
            gaussian: Whether to carry each to the standard normal law, by its own distribution
                function. Otherwise its law has a scale of 1.
        """
        noise = self.model.noise
        if not noise.has_components:
            raise ValueError(
                f"Errors of the {noise.family_name} family have no independent sources to "
                "identify. Fit with noise='independent_t'."
            )
        shocks = np.linalg.solve(noise.matrix, self.fit.residuals.T)
        if as_flag(gaussian, "gaussian"):
            with for_one_series():
                levels = [law.cdf(law.scale * x) for law, x in zip(noise.laws, shocks, strict=True)]
            shocks = scipy.special.ndtri(np.array(levels))
        names = [f"component {k}" for k in range(len(shocks))]
        return pd.DataFrame(shocks.T, self.resid.index, names)

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        has_lead = self.model.n_noncausal > 0
        remedy = "A VAR has no changing scale. Use auto_mar on each series."
        if self._data.is_positive and not self._data.log:
            remedy = "A VAR has no changing scale. Try log=True, or auto_mar on each series."
        yield from doubts.about_the_volatility(self.fit.errors, has_lead, remedy)
        if has_lead and doubts.is_gaussian(self.model.noise, self.fit.errors):
            yield doubts.GAUSSIAN


def printed_roots(eigenvalues: np.ndarray) -> pd.DataFrame:
    """Those of the companion matrix, each with the share of its effect that lasts one more date.

    That `decay` runs towards the past for a noncausal root. Both kinds of VAR print this table.
    """
    eigenvalues = eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")]
    table = root_table(eigenvalues, np.where(np.abs(eigenvalues) > 1, "noncausal", "causal"))
    return table.assign(decay=np.minimum(table["modulus"], 1 / table["modulus"]))
