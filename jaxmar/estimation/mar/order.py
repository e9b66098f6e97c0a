"""The choice of a MAR's orders, as a traceable function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Values, as_choice, as_regressors, as_series, is_traced
from jaxmar.estimation.criteria import CRITERIA, information_criteria
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.mar.settings import orders_up_to
from jaxmar.estimation.mar.specification import MARSpecification, specify_mar
from jaxmar.estimation.specification import solve_framed
from jaxmar.kernels.derivative_rules import without_derivative
from jaxmar.kernels.lags.recursions import windows
from jaxmar.models import Volatility
from jaxmar.models.masks import Masked
from jaxmar.models.printing import text_table


class OrderEstimate(eqx.Module):
    """What `estimate_order` returns. Under `vmap` every field gains a leading axis."""

    r: Array
    """The number of lags; -1 if no model could be fitted."""
    s: Array
    """The number of leads; -1 if no model could be fitted."""
    estimate: Estimate
    """The winner's, on the whole sample.

    Shapes cannot depend on data, so its model has `max_order` lags and as many leads. Those beyond
    r and s are zero.
    """
    criteria: Array
    """That of MAR(r, s) at [r, s]; NaN beyond `max_order`, and where a fit failed."""

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.r):
            return eqx.tree_pformat(self)
        rows = [[f"{x:.2f}".replace("nan", "-") for x in row] for row in self.criteria.T.tolist()]
        columns = {f"s = {s}": row for s, row in enumerate(rows)}
        names = [f"r = {r}" for r in range(len(self.criteria))]
        return text_table(f"The criterion chose MAR({self.r}, {self.s})", {"": names, **columns})


def estimate_order(
    y: Values,
    max_order: int = 4,
    noise: Any = "t",
    const: bool = True,
    *,
    exog: Values = None,
    mask: Values = None,
    volatility: str | Volatility | None = None,
    criterion: str = "bic",
    extra_starts: int = 0,
    cov_type: str | None = None,
) -> OrderEstimate:
    """What `select_mar` chooses, under `jit` and `vmap`.

    Every MAR(r, s) with r + s <= max_order is judged on the sample less `max_order` dates at each
    end. The winner is then fitted to the whole sample.

    Args:
        y: One series.
        max_order: The highest total order, r + s.
        noise: The family of the errors, as in `estimate_mar`.
        const: Whether to estimate a constant. If not, it is zero.
        exog: Regressors, with a row for each date of `y`.
        mask: For each date, whether it is observed, as in `estimate_mar`.
        volatility: "gas", "leverage" or a `Volatility`, for a scale that changes.
        criterion: What to rank by: "aic", "bic" or "hqic".
        extra_starts: Scattered starting points to try in each fit, beyond the default ones.
        cov_type: "hessian", "opg" or "sandwich", for the winner's standard errors.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> errors = np.random.default_rng(0).standard_t(3, 500)
        >>> y = jm.MAR([0.3], [0.8], jm.StudentT(3.0)).from_errors(errors)
        >>> order = jm.estimate_order(y, max_order=2)
        >>> int(order.r), int(order.s), [round(x, 2) for x in order.estimate.model.psi.tolist()]
        (1, 1, [0.79, 0.0])
    """
    y = as_series(y)
    regressors = as_regressors(exog, y.dtype, len(y))
    options: dict[str, Any] = {
        "volatility": volatility,
        "regressors": regressors.shape[1],
        "max_order": max_order,
        "extra_starts": extra_starts,
        "cov_type": cov_type,
    }
    candidates = [
        specify_mar(r, s, noise, "aml", const, **options)
        for r, s in orders_up_to(max_order, "max_order")
    ]
    if len(y) < (needed := candidates[-1].fewest_observations + max_order):
        raise ValueError(
            f"Too few observations: these orders need {needed}, but y has {len(y)}. Lower "
            "max_order."
        )
    observed = jnp.ones(len(y), y.dtype)
    if mask is not None:
        y, regressors, observed = Masked.of(y, regressors, mask, 0, allows_gaps=True)
    return _choose(y, regressors, observed, candidates, as_choice(criterion, "criterion", CRITERIA))


@jax.jit(static_argnames="criterion")
def _choose(
    y: Array, exog: Array, observed: Array, candidates: list[MARSpecification], criterion: str
) -> OrderEstimate:
    widest = candidates[0].r
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *candidates)
    offsets = np.arange(-widest, widest + 1, dtype=np.int32)[:, None]
    neighbours = windows(jnp.pad(observed, widest), 2 * widest + 1)

    def fit(y: Array, exog: Array, own: MARSpecification, lags: Any, leads: Any) -> Estimate:
        """To the errors with so many observed dates before and after them."""
        counts = neighbours.min(axis=0, where=(offsets >= -lags) & (offsets <= leads), initial=1)
        return solve_framed(own.frame(y, exog, len(y))._replace(counts=counts), own)

    def score(own: MARSpecification) -> Array:
        estimate = fit(*lax.stop_gradient((y, exog, own)), widest, widest)
        sizes = own.n_params.astype(y.dtype), estimate.nobs.astype(y.dtype)
        return information_criteria(estimate.log_likelihood, *sizes)[criterion]

    scores = lax.map(score, stack)
    best = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf, posinf=jnp.inf))
    winner = jax.tree.map(lambda leaf: leaf[best], stack)
    estimate = fit(y, exog, winner, winner.orders.r, winner.orders.s)
    has_failed = jnp.isnan(scores).all() | jnp.isnan(estimate.log_likelihood)
    table = jnp.full((widest + 1, widest + 1), jnp.nan, y.dtype)
    return OrderEstimate(
        r=jnp.where(has_failed, -1, winner.orders.r),
        s=jnp.where(has_failed, -1, winner.orders.s),
        estimate=estimate,
        criteria=without_derivative(
            table.at[stack.orders.r, stack.orders.s].set(scores),
            (y, exog),
            "The criteria of estimate_order have no derivative. Use estimate_mar's log_likelihood.",
        ),
    )
