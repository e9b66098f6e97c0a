"""What an estimator returns."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxmar._utils.arrays import Values, is_traced, numpy_for
from jaxmar.estimation.criteria import ChiSquareTest, likelihood_ratio, wald_statistic
from jaxmar.models.printing import text_table


class Status(enum.IntEnum):
    """How a fit ended. The first three are optima; the last five come with NaN estimates."""

    CONVERGED = 0
    """The optimum lies inside the parameter space."""
    NOISE_AT_BOUND = 1
    """A parameter of the error law or the volatility, such as df, is at the edge of its range."""
    UNIT_ROOT = 2
    """The optimum lies on the edge of the stationary region."""
    NOT_CONVERGED = 3
    """The estimates are the best point found, which is not known to be an optimum."""
    DEGENERATE = 4
    """So many residuals can be made zero that the likelihood has no maximum."""
    NOT_FINITE = 5
    """The data hold NaN or infinity."""
    CONSTANT = 6
    """The series does not vary."""
    TOO_SHORT = 7
    """A series in a panel has too few observations."""
    COLLINEAR = 8
    """A series is an exact linear function of the others and the lags."""


class History(NamedTuple):
    """The winning optimisation: a row for each step, and NaN in the rows that it did not need."""

    params: Array
    log_likelihood: Array


class Estimate(eqx.Module):
    """A fitted model with its status. Under `vmap` every field gains a leading axis."""

    model: Any
    """The fitted model, such as a `MAR` or a `MixedVAR`."""
    status: Array
    """A `Status`, as an integer."""
    log_likelihood: Array
    """The approximate log-likelihood at the estimates; NaN for GCov, which has none."""
    nobs: Array
    """The number of residuals in the likelihood."""
    cov: Array
    """The covariance of `params`; zero for what was not estimated, NaN for what is at a bound."""
    iterations: Array
    """The optimiser's steps, over all starts."""
    history: History | None = None
    """With `history=True`, the `params` and `log_likelihood` at each step of the winning search."""
    components: Any = None
    """The model's `filter` of y, from the methods that return it; else None."""
    criterion: Array | None = None
    """For GCov, the statistic T L, which is chi-square if the model is right; else None."""

    @property
    def converged(self) -> Array:
        """Whether an optimum was reached, inside the parameter space or on its edge."""
        return self.status <= Status.UNIT_ROOT.value

    @property
    def params(self) -> Array:
        """The estimates as a vector, in the order of `model.parameter_names`."""
        return self.model.params

    @property
    def bse(self) -> Array:
        """The standard errors of `params`."""
        xp = numpy_for(self.cov)
        return xp.sqrt(xp.diagonal(self.cov, axis1=-2, axis2=-1))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return eqx.tree_pformat(self)
        title = f"{self.model.title}: {Status(int(self.status)).name}"
        if self.criterion is None:
            title += f", with a log-likelihood of {self.log_likelihood:.2f}"
        figures = {"estimate": self.params, "std err": self.bse}
        columns = {name: [f"{x:#.4g}" for x in own.tolist()] for name, own in figures.items()}
        return text_table(title, {"": self.model.parameter_names, **columns})

    def wald_test(self, restrictions: Mapping[str, Values]) -> ChiSquareTest:
        """The `statistic`, `pvalue` and `df` of a test that parameters have these values.

        They are NaN if the fit failed, or if one of the parameters is fixed or at a bound. Like all
        normal theory, the test needs errors with a finite variance.

        Args:
            restrictions: Values of parameters by name, such as `{"psi1": 0}`.
        """
        names = self.model.parameter_names
        if not isinstance(restrictions, Mapping) or not restrictions or restrictions.keys() - names:
            raise ValueError(f"restrictions must map some of {names} to values.")
        xp = numpy_for((self, restrictions))
        places = np.array([names.index(name) for name in restrictions])
        gaps = [
            self.params[..., place] - xp.asarray(value, self.cov.dtype)
            for place, value in zip(places, restrictions.values(), strict=True)
        ]
        statistic = wald_statistic(xp.stack(gaps, -1), self.cov[..., places[:, None], places[None]])
        return ChiSquareTest.of(xp.where(self.converged, statistic, np.nan), len(places))

    def lr_test(self, restricted: "Estimate") -> ChiSquareTest:
        """The `statistic`, `pvalue` and `df` of the likelihood ratio to a restricted fit.

        They are NaN if either fit failed or missed its maximum. Like all normal theory, the test
        needs errors with a finite variance.

        Args:
            restricted: The same fit of the same data, with more parameters held by `fixed`.
        """
        is_alike = isinstance(restricted, Estimate) and (
            restricted.model.parameter_names == self.model.parameter_names
        )
        if not is_alike:
            raise ValueError(
                "restricted must be an Estimate of the same model, since one of other orders has "
                "other residuals. Restrict it by `fixed`, as in fixed={'psi1': 0}."
            )
        if self.criterion is not None or restricted.criterion is not None:
            raise ValueError("GCov has no likelihood. Use wald_test.")
        xp = numpy_for((self, restricted))
        is_held, was_held = restricted.bse == 0, self.bse == 0
        df = xp.sum(is_held & ~was_held, axis=-1)
        is_kept = ~was_held | (is_held & (self.params == restricted.params))
        is_nested = (df > 0) & is_kept.all(axis=-1) & xp.isfinite(self.bse).any(axis=-1)
        is_sound = self.converged & restricted.converged & (self.nobs == restricted.nobs)
        statistic = likelihood_ratio(self.log_likelihood, restricted.log_likelihood)
        return ChiSquareTest.of(xp.where(is_nested & is_sound, statistic, np.nan), df)
