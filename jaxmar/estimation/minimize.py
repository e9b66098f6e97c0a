"""The minimum of a user's own loss over a model's parameters."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxmar._utils.arrays import Values, cast, is_traced, working_dtype
from jaxmar.estimation.estimate import Status
from jaxmar.estimation.optimizers.newton import Newton
from jaxmar.estimation.optimizers.search import (
    Box,
    LocalResult,
    Objective,
    Optimizer,
    at_maximum,
    iterate,
)
from jaxmar.estimation.specification import choose_optimizer, named_values
from jaxmar.kernels.autodiff import to_second_order
from jaxmar.kernels.derivative_rules import with_derivative_of
from jaxmar.kernels.linalg.elimination import restrict, solve_definite
from jaxmar.models import Model, as_model
from jaxmar.models.blocks import Block
from jaxmar.models.printing import text_table

_TYPICAL_CURVATURE = 1000.0
"""That of a log-likelihood, for which the optimisers' tolerances are set."""
_IDLE_CURVATURE = 1.0
"""What `restrict` gives a parameter with no effect, and so how one is known."""


class Minimum(eqx.Module):
    """What `minimize` returns. Under `vmap` every field gains a leading axis."""

    model: Any
    """The model at the minimum, of the same kind as the start."""
    value: Array
    """The loss there."""
    status: Array
    """A `Status`, as an integer. NOT_FINITE says that the loss is not finite at the start."""

    @property
    def converged(self) -> Array:
        """Whether a minimum was reached, inside the parameter space or on its edge."""
        return self.status <= Status.UNIT_ROOT.value

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return eqx.tree_pformat(self)
        title = (
            f"{self.model.title}: {Status(int(self.status)).name}, at a loss of {self.value:.6g}"
        )
        values = [f"{x:#.4g}" for x in self.model.params.tolist()]
        return text_table(title, {"": self.model.parameter_names, "value": values})


def minimize(
    loss: Callable[[Any], Array],
    model: Model,
    *,
    fixed: Iterable[str] | Mapping[str, Values] = (),
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Minimum:
    """A local minimum of a smooth loss, over the valid models of one kind.

    The search is local, and these models' losses have a minimum for each way of sharing the roots
    between lags and leads. So start it from a fit.

    It works under `jit` and `vmap`. The result is differentiable in whatever the loss closes over,
    and in fixed values, by the implicit function theorem; if it did not converge, its derivative
    is NaN. Each call compiles, so put repeated calls in one function under `jit`.

    Args:
        loss: A traceable function from a model to a number, in any units.
        model: Where to start. Hold by `fixed` what the loss does not depend on, or it may move.
        fixed: The names of parameters to hold at their values in `model`, such as `("df",)`, or a
            mapping from names to other values. "phi" stands for phi1, phi2 and so on.
        optimizer: An optax transformation to use in place of Newton's method.
        max_steps: The most steps: by default 200 for Newton's method, else 3,000.

    Example:
        >>> import numpy as np
        >>> import jaxmar as jm
        >>> errors = np.random.default_rng(0).standard_t(3, 500)
        >>> y = jm.MAR([0.3], [0.8], jm.StudentT(3.0)).from_errors(errors)
        >>> fit = jm.estimate_mar(y, r=1, s=1)
        >>> def penalised(model):
        ...     return 500 * model.phi[0] ** 2 - model.log_likelihood(y)
        >>> best = jm.minimize(penalised, fit.model, fixed=("df",))
        >>> bool(best.converged), round(float(best.model.phi[0]), 2)
        (True, 0.11)
    """
    model = as_model(model)
    if model.params.ndim != 1:
        raise ValueError("minimize starts from one model. For a stack of them use jax.vmap.")
    if not callable(loss):
        raise ValueError(f"loss must be a function of a model, but is {loss!r}. It comes first.")
    chosen = choose_optimizer("aml", optimizer, max_steps, ())
    model, program = _traced(loss, model)
    model, held = _holding(model, fixed)

    @jax.jit
    def run(model: Model, closed_over: list[Any]) -> Minimum:
        return _minimum(_Loss.of(program.jaxpr, closed_over, model, held), chosen)

    return run(model, program.consts)


class _Loss(Objective):
    """Minus the loss, in the coordinates of the fits.

    A block that ties its parameters together, and has one that is held, is searched as it is.
    """

    start: Model
    closed_over: list[Any]
    program: Jaxpr = eqx.field(static=True)
    held: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, program: Jaxpr, closed_over: list[Any], start: Model, held: tuple[bool, ...]
    ) -> Self:
        dtype = start.params.dtype
        limits = np.hstack([block.limits(dtype) for block, _ in _parts(start, held)[0]])
        box = Box(*jnp.asarray(np.where(held, 0, limits), dtype))
        return cls(box, start, closed_over, program, held)

    def first_point(self) -> Array:
        parts, is_direct = _parts(self.start, self.held)
        params = self.start.params / jnp.where(is_direct, 1, self.start.parameter_units())
        x = jnp.concatenate([block.coordinates(params[places]) for block, places in parts])
        return jnp.where(np.array(self.held), 0, x)

    def model(self, x: Array) -> Model:
        parts, is_direct = _parts(self.start, self.held)
        params = jnp.concatenate([block.params(x[places]) for block, places in parts])
        params = jnp.where(np.array(self.held), self.start.params, params)
        units = self.start.with_params(params).parameter_units()
        return self.start.with_params(params * jnp.where(is_direct, 1, units))

    def terms(self, x: Array) -> Array:
        model = self.model(x)
        (value,) = jaxpr_as_fun(ClosedJaxpr(self.program, self.closed_over))(model.params)
        return jnp.where(model.is_refused(), jnp.nan, -value.astype(x.dtype))[None]

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = to_second_order(lambda x: self.terms(x)[0], x)
        # A parameter with no effect gets a curvature that keeps it still.
        is_idle = (gradient == 0) & (hessian == 0).all(axis=1)
        return value, gradient, -restrict(-hessian, ~is_idle)

    def unit(self, x: Array, value: Array, hessian: Array) -> Array:
        """From the curvature in the coordinates that have no units, if there is any."""
        curvatures = jnp.abs(jnp.diagonal(hessian))
        is_unitless = jnp.isfinite(self.box.upper)
        curvatures = jnp.where(curvatures == _IDLE_CURVATURE, 0, curvatures)
        largest = curvatures.max(where=is_unitless, initial=0)
        otherwise = jnp.maximum((curvatures * x**2).max(), jnp.abs(value))
        size = jnp.where(largest > 0, largest, jnp.where(otherwise > 0, otherwise, 1))
        return size / _TYPICAL_CURVATURE

    def step_size(self, x: Array, step: Array) -> Array:
        parts = _parts(self.start, self.held)[0]
        return jnp.stack([block.step_size(step[places]) for block, places in parts]).max()

    def approach(self, maximise: Callable[[Self, Array], LocalResult], x: Array) -> LocalResult:
        return maximise(self, x)

    def status(self, best: LocalResult) -> Array:
        parts = _parts(self.start, self.held)[0]
        is_dynamic = np.concatenate([[block.is_dynamic] * block.size for block, _ in parts])
        binds = self.box.binds(best.x)
        is_flat = (_is_idle(best) | np.array(self.held)).all() & (not all(self.held))
        outcomes = {
            Status.NOT_FINITE: ~jnp.isfinite(best.value),
            Status.NOT_CONVERGED: ~best.converged | is_flat,
            Status.UNIT_ROOT: (binds & is_dynamic).any(),
            Status.NOISE_AT_BOUND: binds.any(),
        }
        codes = [jnp.int32(code) for code in outcomes]
        return jnp.select(list(outcomes.values()), codes, jnp.int32(Status.CONVERGED))


def _parts(model: Model, held: tuple[bool, ...]) -> tuple[list[tuple[Block, slice]], np.ndarray]:
    """The blocks with their places, and for each parameter whether it is its own coordinate."""
    parts, is_direct = [], np.array(held)
    for block, places in model.placed_blocks():
        is_opened = block.is_joint and any(held[places])
        is_direct[places] |= is_opened
        parts.append((Block(block.size) if is_opened else block, places))
    return parts, is_direct


def _minimum(objective: _Loss, optimizer: Optimizer) -> Minimum:
    frozen = lax.stop_gradient(objective)
    best = iterate(optimizer, frozen, frozen.first_point(), -jnp.inf)
    if not isinstance(optimizer, Newton):
        best = best._replace(x=jnp.where(best.converged, _polished(frozen, best), best.x))
    status = frozen.status(best)
    x = at_maximum(objective, jnp.where(status == Status.NOT_FINITE.value, jnp.nan, best.x))
    has_stayed = _is_idle(best) & (best.x == frozen.first_point())
    x = jnp.where(has_stayed & jnp.isfinite(x), objective.first_point(), x)
    factor = jnp.where(status <= Status.UNIT_ROOT.value, 1, jnp.nan).astype(x.dtype)
    x = with_derivative_of(x, jnp.multiply, x, factor)
    return Minimum(objective.model(x), -objective.terms(x)[0], status)


def _is_idle(best: LocalResult) -> Array:
    return (-best.hessian == _IDLE_CURVATURE * jnp.eye(len(best.x), dtype=best.x.dtype)).all(axis=1)


def _polished(objective: _Loss, best: LocalResult) -> Array:
    """One Newton step, since a first-order method stops short of where the gradient is zero."""
    free = objective.box.interior(best.x)
    gradient = jnp.where(free, jax.grad(lambda x: objective.terms(x)[0])(best.x), 0)
    step = solve_definite(restrict(-best.hessian, free), gradient[:, None])[0][:, 0]
    return objective.box.clip(best.x + step)


def _traced(loss: Callable[[Any], Array], model: Model) -> tuple[Model, ClosedJaxpr]:
    """The model in the loss's precision, and the loss as a program of the parameters."""
    model = cast(model, working_dtype(model))
    program, result = jax.make_jaxpr(lambda x: loss(model.with_params(x)), return_shape=True)(
        model.params
    )
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
        raise ValueError(f"loss must return one real number, but returns {result}. Sum it.")
    if result.dtype == jnp.float32 and model.params.dtype == jnp.float64:
        return _traced(loss, cast(model, jnp.float32))
    return model, program


def _holding(model: Model, fixed: Any) -> tuple[Model, tuple[bool, ...]]:
    """The model with any given values, and for each parameter whether it is held."""
    names = model.parameter_names
    if not isinstance(fixed, Mapping):
        groups = [fixed] if isinstance(fixed, str) else fixed or ()
        held = {name for group in groups for name in _members(group, names)}
        return model, tuple(name in held for name in names)
    values = named_values(dict(_one_by_one(fixed, names)), names, "fixed")
    params = model.params
    for name, value in values.items():
        params = params.at[names.index(name)].set(jnp.asarray(value, params.dtype))
    model = model.with_params(params)
    if not is_traced(is_refused := model.is_refused()) and is_refused:
        raise ValueError(
            f"With fixed={dict(fixed)} the start is no valid model. Check those values, or start "
            "from a model whose other coefficients keep it stationary."
        )
    return model, tuple(name in values for name in names)


def _one_by_one(fixed: Mapping[str, Values], names: list[str]) -> Iterator[tuple[str, Values]]:
    """With a polynomial's vector, such as that of "phi", as its entries."""
    for group, values in fixed.items():
        own = [name for name in names if re.fullmatch(re.escape(str(group)) + r"\d+", name)]
        if own and np.shape(values) != (len(own),):
            raise ValueError(f"fixed[{group!r}] must have a value for each of {own}.")
        yield from zip(own, values, strict=True) if own else [(group, values)]


def _members(group: str, names: list[str]) -> list[str]:
    """The parameters that a name such as "df", "phi" or "phi1" stands for."""
    if group in names:
        return [group]
    order = "" if str(group)[-1:].isdigit() else r"\d*"
    pattern = re.escape(str(group)) + order + r"(\[.*\])?"
    if members := [name for name in names if re.fullmatch(pattern, name)]:
        return members
    raise ValueError(f"fixed names {group!r}, which this model lacks. Its parameters are {names}.")
