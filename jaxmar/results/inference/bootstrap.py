"""The estimates of a bootstrap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmar.estimation import Status
from jaxmar.fitting.bootstrap import Replications
from jaxmar.inference.bootstrap import rows_of
from jaxmar.models import Model
from jaxmar.results.common import check_alpha
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary, rounded


class BootstrapResults(Printable):
    """Its figures come from the replications that converged."""

    def __init__(
        self,
        original: pd.Series,
        names: Sequence[str],
        replications: Replications,
        kind: str,
    ) -> None:
        self.replications = replications
        self.original = original
        self._kind = kind
        estimates = replications.estimates
        self.status = pd.Series([Status(code).name for code in estimates.status], name="status")
        """How each replication ended."""
        converged = np.asarray(estimates.converged)
        self.params = pd.DataFrame(estimates.params, columns=names)[original.index][converged]
        """A row for each replication that converged."""
        failures = self.status[~converged].value_counts().to_dict()
        if len(self.params) < 2:
            raise ValueError(f"The bootstrap's fits failed: {failures}. Try a simpler model.")
        self.warnings: list[str] = []
        """Says how many replications failed, if any did."""
        if failures:
            self.warnings.append(f"Some replications failed and are left out: {failures}.")
        warn(self.warnings)

    @property
    def models(self) -> Model:
        """The fitted models, stacked along a first axis."""
        return rows_of(self.replications.estimates.model, self.replications.estimates.converged)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the replications."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the parameters over the replications."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals.

        Args:
            alpha: One less the confidence level: 0.05 gives 95% intervals.
        """
        levels = [check_alpha(alpha) / 2, 1 - alpha / 2]
        ends = np.quantile(self.params, levels, axis=0, method="weibull")
        return pd.DataFrame(ends.T, self.params.columns, ["lower", "upper"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Each estimate with its median bias, standard error and percentile interval.

        Args:
            alpha: One less the confidence level: 0.05 gives 95% intervals.
        """
        interval = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        bias = self.params.median() - self.original
        simulated = pd.DataFrame({"median bias": bias, "std err": self.bse}).join(interval)
        table = simulated.apply(rounded, errors=self.bse / np.sqrt(len(self.params)))
        table.insert(0, "coef", self.original)
        facts = {"Kind": self._kind, "Replications": len(self.status)}
        notes = [f"Warning: {text}" for text in self.warnings]
        return Summary("Bootstrap", facts, [table], notes)


def replications_of(bootstrap: object, params: pd.Series) -> Replications:
    """Of the argument `bootstrap`, which must belong to the fit with these parameters."""
    if not isinstance(bootstrap, BootstrapResults) or not bootstrap.original.equals(params):
        raise ValueError("bootstrap must be True, False, or the result of this fit's .bootstrap().")
    return bootstrap.replications
