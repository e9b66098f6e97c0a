"""What estimating a MAR and a mixed VAR share: the options, the search and its result."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.estimation.covariance import choose_cov_type, covariance
from jaxmar.estimation.estimate import Estimate, History, Status
from jaxmar.estimation.gcov import DEFAULT_LAGS, Criterion, GCov
from jaxmar.estimation.implicit import at_maximum
from jaxmar.estimation.methods import choose_optimizer
from jaxmar.estimation.regression import Likelihood
from jaxmar.estimation.search import Ascent, Optimizer, Starts, search
from jaxmar.kernels.arrays import Parameter, Values, as_parameter, is_traced
from jaxmar.kernels.linalg import dot
from jaxmar.noise import KernelDensity

Named = Mapping[str, Values]


class Procedure(eqx.Module):
    """How to fit, whatever the model."""

    optimizer: Optimizer
    criterion: Criterion | None
    bandwidth: Parameter | None
    cov_type: str = eqx.field(static=True)
    history: bool = eqx.field(static=True)

    def __init__(
        self,
        method: str,
        blocks: tuple[int, ...],
        smooth: bool,
        order: int,
        *,
        optimizer: Any = None,
        max_steps: int | None = None,
        cov_type: str | None = None,
        history: bool = False,
        transforms: Any = None,
        lags: int | None = None,
        ridge: Values = None,
        bandwidth: Values = None,
    ) -> None:
        self.optimizer = choose_optimizer(method, optimizer, max_steps, blocks)
        self.history, self.criterion = bool(history), None
        self.bandwidth = None if bandwidth is None else as_parameter(bandwidth, "bandwidth", 1)
        if method != "gcov":
            if any(option is not None for option in (transforms, lags, ridge, bandwidth)):
                raise ValueError("transforms, lags, ridge and bandwidth need method='gcov'.")
            self.cov_type = choose_cov_type(cov_type, smooth)
        elif cov_type is not None:
            raise ValueError("method='gcov' has a covariance of its own. Leave out cov_type.")
        else:
            lags = max(DEFAULT_LAGS, order + 1) if lags is None else lags
            self.criterion = Criterion(transforms, lags, 0.0 if ridge is None else ridge)
            self.cov_type = "gcov"
            if self.criterion.n_conditions(1) <= order:
                raise ValueError(
                    "GCov needs more conditions than coefficients. Use more lags or transforms."
                )


class Problem(abc.ABC):
    """A likelihood set up from data, and the verdict on a search of it."""

    likelihood: Likelihood
    data_faults: dict[Status, Array]
    n_coefs: int
    """How many of the free parameters, at their head, are coefficients."""

    @abc.abstractmethod
    def starts(self, likelihood: Any, specification: Any) -> Starts: ...

    @abc.abstractmethod
    def outcomes(self, best: Ascent) -> dict[Status, Array]:
        """Whether each status applies, the most serious first."""

    def status(self, best: Ascent) -> Array:
        status = jnp.int32(Status.CONVERGED)
        for code, applies in reversed((self.data_faults | self.outcomes(best)).items()):
            status = jnp.where(applies, code.value, status)
        return status


def solve(problem: Problem, specification: Any) -> Estimate:
    likelihood, procedure = problem.likelihood, specification.procedure
    objective: Any = likelihood
    if procedure.criterion is not None:
        objective = GCov.of(likelihood, procedure.criterion, problem.n_coefs)
    frozen, constant, options = lax.stop_gradient((objective, likelihood, specification))
    starts = problem.starts(constant, options)
    best = search(procedure.optimizer, frozen, starts, procedure.history)
    status = problem.status(best)
    x = at_maximum(objective, jnp.where(status <= Status.NOT_CONVERGED.value, best.x, jnp.nan))
    common = {"status": status, "nobs": likelihood.nobs.astype(jnp.int32), "iterations": best.steps}
    if procedure.criterion is not None:
        return _by_gcov(objective, x, specification, common)
    model = likelihood.coordinates.model
    return Estimate(
        model=model(x),
        log_likelihood=likelihood.in_user_units(x),
        cov=covariance(likelihood, x, lambda x: model(x).params, procedure.cov_type),
        history=None if best.trail is None else _history(constant, best.trail),
        **common,
    )


def _history(likelihood: Likelihood, trail: Array) -> History:
    params = jax.vmap(lambda x: likelihood.coordinates.model(x).params)(trail[:, :-1])
    return History(params, trail[:, -1] - likelihood.nobs * likelihood.log_units)


def _by_gcov(objective: GCov, x: Array, specification: Any, common: dict[str, Any]) -> Estimate:
    """The constant is the residuals' mean, and the error law their kernel density."""
    likelihood, counts = objective.likelihood, objective.likelihood.regression.counts

    def fitted(x: Array) -> tuple[Any, Array]:
        model, errors = likelihood.coordinates.model(x), likelihood.errors_in_user_units(x)
        mean = jnp.where(specification.centred, dot(counts, errors) / likelihood.nobs, 0)
        errors = (errors - mean[None]) * counts[:, None]
        shape = (len(errors), *model.const.shape)
        noise = KernelDensity(
            errors.reshape(shape), specification.procedure.bandwidth, weights=counts
        )
        changes = (noise, model.const + mean.reshape(model.const.shape))
        return eqx.tree_at(lambda old: (old.noise, old.const), model, changes), errors

    (model, errors), series = fitted(x), len(likelihood.errors(x))
    of_the_mean = jnp.where(specification.centred, dot(errors.T, errors) / likelihood.nobs**2, 0)
    cov = (
        objective.covariance(x, lambda x: fitted(x)[0].params)
        .at[-series:, -series:]
        .add(of_the_mean)
    )
    unknown = jnp.full((), jnp.nan, x.dtype)
    return Estimate(
        model=model,
        log_likelihood=unknown,
        cov=cov,
        criterion=-2 * objective.terms(x).sum(),
        **common,
    )


def named_values(values: Any, names: Sequence[str], option: str) -> dict[str, Any]:
    """Checked scalars. A name such as "phi1" may stand for all of "phi1[i,j]", with a matrix."""
    if not isinstance(values, Mapping):
        raise ValueError(f"{option} must map names to values, as {{'{names[0]}': 0.5}} does.")
    scalars: dict[str, Any] = {}
    for name, value in values.items():
        members = {
            each: each[len(str(name)) + 1 : -1] for each in names if each.startswith(f"{name}[")
        }
        if name not in names and not members:
            raise ValueError(
                f"{option} names {name!r}, which this model lacks. Its parameters are {names}."
            )
        places = {each: tuple(map(int, place.split(","))) for each, place in members.items()} or {
            name: ()
        }
        shape = tuple(np.max(list(places.values()), axis=0).astype(int) + 1)
        array = as_parameter(value, f"{option}[{name!r}]", len(shape))
        if array.shape != shape:
            raise ValueError(f"{option}[{name!r}] must have shape {tuple(map(int, shape))}.")
        scalars |= {each: array[place] for each, place in places.items()}
    return scalars


def as_vector(values: Named, names: Sequence[str]) -> Parameter:
    """With NaN for the names that have no value."""
    entries = [values.get(name, np.nan) for name in names]
    if is_traced(entries):
        return jnp.stack([jnp.asarray(entry, float) for entry in entries])
    return np.array(entries, dtype=float)


def check_const(const: Any, fixed: Named) -> None:
    if not isinstance(const, bool | np.bool_):
        raise ValueError(f"const must be True or False, but is {const!r}.")
    if not const and any(name.startswith("const") for name in fixed):
        raise ValueError(
            "const=False already fixes the constant at zero. Leave out one of the two."
        )


def is_constant(y: Array, counted: Array) -> Array:
    low, high = y.min(where=counted, initial=jnp.inf), y.max(where=counted, initial=-jnp.inf)
    return high - low <= 4 * jnp.finfo(y.dtype).eps * jnp.abs(high)
