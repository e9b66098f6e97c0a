"""The log-likelihood of errors that are linear in their coefficients, with fast derivatives."""

import abc
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Tree
from jaxmar.estimation.optimizers.search import Box, LocalResult, Objective
from jaxmar.estimation.optimizers.surrogates import by_sharpening, table_by_table
from jaxmar.kernels.autodiff import elementwise_derivatives
from jaxmar.kernels.elementary import reciprocal, sum_of_log1p
from jaxmar.kernels.linalg.products import dot

_FEW_GRAMS = 6


class CaseWeights(NamedTuple):
    """Weights of the dates, scaled to a mean of 1, so that no tolerance depends on their units."""

    relative: Array
    mean: Array
    """Of the weights as they were given, over the dates that have any."""
    nobs: Array
    """The number of those dates."""

    @classmethod
    def of(cls, weights: Array | None, counts: Array) -> Self | None:
        if weights is None:
            return None
        weights *= counts
        nobs = jnp.sum(weights != 0, dtype=weights.dtype)
        mean = weights.sum() / nobs
        return cls(weights / mean, mean, nobs)


class Regression(eqx.Module):
    """sum_t log g(weights @ design[:, t]; shape), for the standard density g of an error law.

    Autodiff gives the derivatives of the scalar log g at each date. Those in the weights then
    follow from small matrix products, at a twentieth of the cost of `jax.hessian`.
    A point is the weights, a row for each component of the error, followed by the law's free shape
    parameters.
    """

    design: Array
    """One row for each regressor, zero at the dates that do not count. The last is the constant."""
    products: Array
    """The products of each pair of rows of the design."""
    family: Any
    rounding: Array
    """The width over which a kink in the density is smoothed."""
    case_weights: CaseWeights | None

    def __init__(self, design: Array, family: Any, case_weights: CaseWeights | None = None) -> None:
        self.design = design
        self.case_weights = case_weights
        self.products = jnp.concatenate(
            [design[: i + 1] * row[None] for i, row in enumerate(design)]
        )
        self.family = family
        self.rounding = jnp.asarray(1e-7 if design.dtype == jnp.float64 else 1e-3, design.dtype)

    @property
    def counts(self) -> Array:
        """One at the dates that count, zero at the others."""
        return self.design[-1]

    @property
    def weighted_counts(self) -> Array:
        return self.counts if self.case_weights is None else self.case_weights.relative

    @property
    def nobs(self) -> Array:
        """The sum of the `weighted_counts`."""
        return self.counts.sum() if self.case_weights is None else self.case_weights.nobs

    def weighted(self, by_date: Tree) -> Tree:
        if (weights := self.case_weights) is None:
            return by_date
        return jax.tree.map(lambda values: values * weights.relative, by_date)

    def weighted_gram(self, weights: Array) -> Array:
        """design diag(weights) design'."""
        return self._weighted_grams([weights])[0]

    def _weighted_grams(self, weights: list[Array]) -> list[Array]:
        """On a CPU products with a vector are by far the fastest, unless there are many."""
        rows, columns = np.indices((len(self.design),) * 2)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        places = high * (high + 1) // 2 + low
        if len(weights) > _FEW_GRAMS:
            return list(dot(jnp.stack(weights), self.products.T)[:, places])
        return [dot(self.products, each)[places] for each in weights]

    def terms(self, point: Array) -> Array:
        """The log density at each date."""
        arguments = self._arguments(point)
        return (
            self._log_density(self.family.near(arguments[self._outputs :]), *arguments)
            * self.weighted_counts
        )

    def derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""
        if self.family.is_student and self.case_weights is None and point.dtype == jnp.float64:
            return self._derivatives_of_a_t_law(point)
        terms, first, second = self.weighted(self._by_date(point))
        upper = {(i, j): second[i, j] for i, j in second if j < self._outputs}
        upper = dict(zip(upper, self._weighted_grams(list(upper.values())), strict=True))
        for i, j in sorted(second.keys() - upper.keys()):
            upper[i, j] = self._against_regressors(i, second[i, j])[:, None]
        places = range(len(first))
        blocks = [[upper[i, j] if i <= j else upper[j, i].T for j in places] for i in places]
        gradient = jnp.concatenate([self._against_regressors(i, first[i]) for i in places])
        return self.total(terms), gradient, jnp.block(blocks)

    def _derivatives_of_a_t_law(self, point: Array) -> tuple[Array, Array, Array]:
        """Those in log df follow from those in the weights, which saves half of the passes."""
        *z, log_df = self._arguments(point)
        df = jnp.exp(log_df)
        power = df + len(z)
        squares = sum(each * each for each in z)
        trust = reciprocal(df + squares)
        pairs = list(itertools.combinations_with_replacement(range(len(z)), 2))
        bends = [trust * (int(i == j) - 2 * trust * z[i] * z[j]) for i, j in pairs]
        grams = dict(zip(pairs, self._weighted_grams(bends), strict=True))
        gram = jnp.block(
            [[grams[min(i, j), max(i, j)] for j in range(len(z))] for i in range(len(z))]
        )
        pull = jnp.concatenate([dot(self.design, each * trust) for each in z])
        logs = sum_of_log1p(squares * (1 / df))

        # The design's sums against z trust^2, times df; and the same two sums against z.
        weights = point[:-1]
        second_pull = (dot(gram, weights) + pull) / 2
        first_sum = dot(weights, pull)
        second_sum = dot(weights, second_pull)
        zeros = [jnp.zeros_like(df)] * len(z)
        height, (rise,), bend = elementwise_derivatives(
            lambda shape: self._log_density(self.family, *zeros, shape), [log_df]
        )
        value = self.nobs * height - power * logs / 2
        slope = self.nobs * rise + (power * first_sum - df * logs) / 2
        curvature = self.nobs * bend[0, 0] + df * first_sum - (power * second_sum + df * logs) / 2
        cross = power * second_pull - df * pull
        hessian = jnp.block([[-power * gram, cross[:, None]], [cross[None], curvature[None, None]]])
        return value, jnp.append(-power * pull, slope), hessian

    def blur(self, point: Array) -> Array:
        """The size of the value's rounding errors.

        In a bubble an error is a small difference of huge values, and in float32 has few digits.
        """
        weights = point[: self._outputs * len(self.design)].reshape(self._outputs, -1)
        sizes = dot(jnp.abs(weights), jnp.linalg.norm(self.design, axis=1))
        return jnp.finfo(point.dtype).eps * sizes.sum()

    def total(self, values: Array) -> Array:
        """Over the dates that count. XLA vectorises a product with two rows, but not a sum."""
        return dot(self.design[-2:], values)[1]

    def _against_regressors(self, argument: int, values: Array) -> Array:
        """A shape's one regressor is the constant."""
        return dot(self.design, values) if argument < self._outputs else self.total(values)[None]

    def _by_date(self, point: Array) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
        """The log density with its derivatives in each argument."""
        arguments = self._arguments(point)
        log_density = partial(self._log_density, self.family.near(arguments[self._outputs :]))
        return elementwise_derivatives(log_density, arguments)

    @property
    def _outputs(self) -> int:
        return math.prod(self.family.event_shape)

    def _arguments(self, point: Array) -> list[Array]:
        weights = point[: self._outputs * len(self.design)]
        z = [dot(row, self.design) for row in weights.reshape(self._outputs, -1)]
        return [*z, *point[len(weights) :]]

    def _log_density(self, family: Any, *arguments: Array) -> Array:
        z, shapes = arguments[: self._outputs], arguments[self._outputs :]
        if family.event_shape:
            return family.with_parameters(family.matrix, shapes).standard_log_prob(*z)
        law = family.constrain([jnp.zeros((), z[0].dtype), *shapes])
        return law.rounded_log_prob(*z, self.rounding)


class _ByScores(Regression):
    """Its Hessian comes from the scores alone, so that the model's is minus their variance.

    The score of weight (a, i) is xi_a x_i, the slope of the log density times a regressor. With
    i.i.d. errors, those of (a, i) and of (b, j), k dates later, have the covariance
    C_k[a, j] C_-k[b, i], where C_k = E xi x' with x taken k dates after xi. Summed over all k that
    is minus the curvature of the model's Jacobian, which `Likelihood.derivatives` adds. So here the
    term of k = 0 gives way to the sample's own covariance. For a MAR the result is the sample form
    of the information in Lanne and Saikkonen (2011).
    """

    estimated: Array
    """The number of estimated coefficients."""

    def __init__(self, regression: Regression, estimated: Array) -> None:
        super().__init__(regression.design, regression.family, regression.case_weights)
        self.estimated = estimated

    def derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        terms, first, _ = self._by_date(point)
        rows = [self.design if i < self._outputs else self.design[-1:] for i in range(len(first))]
        scores = jnp.vstack([own * slope[None] for own, slope in zip(rows, first, strict=True)])
        counts, nobs = self.weighted_counts, self.nobs
        gradient = jnp.sum(scores * counts[None], axis=1)
        centred = scores - jnp.outer(gradient / nobs, self.counts)
        size = self._outputs * len(self.design)
        totals = gradient[:size].reshape(self._outputs, -1)
        same_date = (totals[:, None, None, :] * totals.T[None, :, :, None]).reshape(size, size)
        same_date = jnp.pad(same_date / nobs, (0, len(point) - size))
        variance = dot(centred * counts[None], centred.T)
        if self.family.has_kink:
            variance -= self._lost_at_a_kink(variance, point)
        return dot(counts, terms), gradient, same_date - variance

    def _lost_at_a_kink(self, variance: Array, point: Array) -> Array:
        """The estimates' own error blurs the kink, and with it information on all but the scale.

        For one median of n Laplace draws the variance is 1 + sqrt(8 / (pi n)) times its limit. With
        k coefficients the blur is sqrt(k) times as wide.
        """
        excess = jnp.sqrt(8 / math.pi * self.estimated / self.nobs)
        of_scale = dot(variance, point)
        return (
            (variance - jnp.outer(of_scale, of_scale) / dot(of_scale, point))
            * excess
            / (1 + excess)
        )


class Likelihood(Objective):
    """A model's likelihood, as a function of free parameters on standardised data."""

    regression: Regression
    coordinates: Any

    @abc.abstractmethod
    def errors(self, x: Array) -> Array:
        """Before the constant is taken off, with a row for each series."""

    @abc.abstractmethod
    def errors_in_user_units(self, x: Array) -> Array:
        """Those of `coordinates.model(x)`, with a column for each series."""

    @abc.abstractmethod
    def if_allowed(self, x: Array, values: Array) -> Array:
        """The values, or NaN if x breaks a restriction that the box cannot express."""

    @property
    @abc.abstractmethod
    def log_units(self) -> Array:
        """What standardising added to each log density."""

    @property
    def nobs(self) -> Array:
        return self.regression.nobs

    @property
    def mean_weight(self) -> Array | float:
        weights = self.regression.case_weights
        return 1.0 if weights is None else weights.mean

    def with_weights_to_the(self, power: float) -> Self:
        """With that power of its relative case weights, if it has any."""
        if (weights := self.regression.case_weights) is None:
            return self
        is_used = weights.relative > 0
        powers = jnp.where(is_used, jnp.where(is_used, weights.relative, 1) ** power, 0)
        replacement = CaseWeights.of(powers, self.regression.counts)
        return eqx.tree_at(lambda old: old.regression.case_weights, self, replacement)

    @abc.abstractmethod
    def point(self, x: Array) -> Array:
        """Of the regression."""

    def blur(self, x: Array) -> Array | float:
        return 0.0 if x.dtype == jnp.float64 else self.regression.blur(self.point(x))

    def in_user_units(self, x: Array) -> Array:
        """The exact log-likelihood of the data as they were given."""
        exact = self.rounded(jnp.zeros_like(self.regression.rounding))
        return (exact.terms(x).sum() - self.nobs * self.log_units) * self.mean_weight

    def score_variance(self, x: Array) -> Array:
        """Of the weighted sum of the scores. With lags and leads they are serially correlated."""
        squared = self.with_weights_to_the(2)
        by_scores = _ByScores(squared.regression, self.box.interior(x).sum(dtype=x.dtype) - 1)
        hessian = eqx.tree_at(lambda old: old.regression, self, by_scores).derivatives(x)[2]
        return -hessian * squared.mean_weight

    def information_by_scores(self, x: Array) -> Array:
        """As `score_variance`, but with case weights that count as frequencies."""
        roots = self.with_weights_to_the(0.5)
        return roots.score_variance(x) * roots.mean_weight**2

    def approach(self, maximise: Callable[[Self, Array], LocalResult], x: Array) -> LocalResult:
        family = self.regression.family
        if family.has_kink:
            return by_sharpening(maximise, self.rounded, self.regression.rounding, x)
        if family.is_tabulated:
            shapes = len(family.parameter_names) - 1
            return table_by_table(maximise, self._tabulated, self.box, shapes, x)
        return maximise(self, x)

    def _tabulated(self, shapes: Array, box: Box) -> Self:
        family = self.regression.family.near(list(shapes))
        return eqx.tree_at(lambda old: (old.regression.family, old.box), self, (family, box))

    def rounded(self, width: Array) -> Self:
        return eqx.tree_at(lambda old: old.regression.rounding, self, width)


class Units(NamedTuple):
    """What is subtracted from the series and the regressors, and what they are divided by."""

    centre: Array
    spread: Array
    exog_centre: Array
    exog_spread: Array

    @classmethod
    def measure(cls, y: Array, exog: Array, counts: Array, centred: Array) -> Self:
        """Those of y resist outliers. A median would need a sort, which is slow."""
        weights = counts
        for _ in range(3):
            total = dot(weights, counts)
            centre = jnp.where(centred, dot(weights, y) / total, 0)
            spread = dot(weights, jnp.abs(y - centre)) / total
            weights = counts / (1 + (1.5 * (y - centre) / spread) ** 2)
        share = counts / counts.sum()
        exog_centre = jnp.where(centred, dot(share, exog), 0)
        exog_spread = dot(share, jnp.abs(exog - exog_centre[None]))
        exog_spread = jnp.where(exog_spread > 0, exog_spread, 1)
        # The fit does not depend on the units, so its derivatives need not follow them.
        return cls(*lax.stop_gradient((centre, spread, exog_centre, exog_spread)))

    def design(self, lagged: Array, exog: Array, counts: Array) -> Array:
        """The standardised rows y_{t-r}, ..., y_{t+s}, the regressors, and a one."""
        regressors = (exog - self.exog_centre[None]) / self.exog_spread[None]
        rows = jnp.vstack([(lagged - self.centre) / self.spread, regressors.T])
        return jnp.vstack([rows * counts[None], counts])
