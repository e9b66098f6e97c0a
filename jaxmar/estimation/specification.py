"""What to fit and how, whatever the model: the user's options, checked and made a pytree."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import (
    Parameter,
    Values,
    as_choice,
    as_count,
    as_flag,
    as_parameter,
    is_traced,
    numpy_for,
)
from jaxmar.estimation.covariance import choose_cov_type
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.gcov import DEFAULT_LAGS, Criterion
from jaxmar.estimation.optimizers.fixed_point import FixedPoint
from jaxmar.estimation.optimizers.newton import Newton
from jaxmar.estimation.optimizers.search import Optimizer
from jaxmar.models.masks import Masked, as_weights

Named = Mapping[str, Values]
METHODS = ("aml", "bhhh", "fixed_point", "gcov")
_SECOND_ORDER_STEPS, _FIRST_ORDER_STEPS = 200, 3000


class Sample(NamedTuple):
    """Data in a frame of fixed shape, which many orders and sample lengths can share."""

    y: Any
    """The series, padded with finite values."""
    exog: Any
    """A row of regressors for each error that the frame has."""
    counts: Any
    """For each of those errors, 1 if it counts and 0 if not."""
    weights: Any = None
    """A factor for each error's term, if they are not all 1."""

    @property
    def used(self) -> Array:
        """As `counts`, but 0 also for an error of no weight."""
        counts = jnp.asarray(self.counts)
        return counts if self.weights is None else jnp.where(self.weights == 0, 0, counts)

    @property
    def is_finite(self) -> Array:
        arrays = jax.tree.leaves((self.y, self.exog, self.weights))
        return jnp.stack([jnp.isfinite(each).all() for each in arrays]).all()


class Specification(eqx.Module):
    """All that a fit needs but its data, as a pytree. Every fit of either door goes through one."""

    n_params: eqx.AbstractVar[np.int32]
    allows_gaps: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def margins(self) -> tuple[int, int]:
        """How many dates at the start of a sample, and at its end, have no error that counts."""

    @abc.abstractmethod
    def solve(self, sample: Sample) -> Estimate:
        """The fit. It is traced, so it reports failure as a status."""

    @property
    def fewest_observations(self) -> int:
        """Each parameter needs two residuals at the very least."""
        return sum(self.margins) + max(2 * int(self.n_params), 2)

    @property
    def cov_type(self) -> str:
        return "own"

    @property
    def is_quick(self) -> bool:
        """Whether the fit of a short series takes a few milliseconds."""
        return True

    @property
    def is_slow(self) -> bool:
        """Whether even one such fit repays optimising its code."""
        return False

    def frame(self, y: Any, exog: Any, length: int | None = None) -> Sample:
        """The data alone, or padded at their end to `length` dates. In NumPy if they are.

        The last of the `counts` belongs to the last of those dates. By default they start with the
        first error.
        """
        xp = numpy_for((y, exog))
        lags, leads = self.margins
        length = length or len(y)
        rows = np.minimum(np.arange(length + leads), len(y) - 1)
        counts = np.arange(lags, length) < len(y) - leads
        return Sample(y[rows], exog[rows[lags:length]], xp.asarray(counts, y.dtype))

    def check_length(self, nobs: int) -> None:
        if nobs < (needed := self.fewest_observations):
            raise ValueError(
                f"Too few observations: this model has {self.n_params} parameters and needs at "
                f"least {needed} here, but y has {nobs}. Use a longer sample or a smaller model."
            )


class Searched(Specification):
    """That of a model whose criterion a `Procedure` maximises."""

    family: eqx.AbstractVar[Any]
    """An error law that stands for its family."""
    procedure: eqx.AbstractVar["Procedure"]

    @property
    def cov_type(self) -> str:
        return self.procedure.cov_type

    @property
    def is_quick(self) -> bool:
        by_newton = isinstance(self.procedure.optimizer, Newton)
        return by_newton and self.procedure.criterion is None and not self.family.has_kink

    @property
    def is_slow(self) -> bool:
        return self.family.is_tabulated


@jax.jit
def solve_framed(sample: Sample, specification: Specification) -> Estimate:
    return specification.solve(sample)


@jax.jit
def solve_whole(y: Array, exog: Array, specification: Specification) -> Estimate:
    return solve_framed(specification.frame(y, exog), specification)


def solve_weighted(
    y: Array, exog: Array, specification: Searched, mask: Values, weights: Values
) -> Estimate:
    """What the `estimate_*` functions do with their data."""
    specification.check_length(len(y))
    if mask is None and weights is None:
        return solve_whole(y, exog, specification)
    order = sum(specification.margins)
    counts = jnp.ones(len(y) - order, y.dtype)
    if mask is not None:
        y, exog, counts = Masked.of(y, exog, mask, order, specification.allows_gaps)
    if weights is not None:
        if specification.procedure.criterion is not None:
            raise ValueError(
                "method='gcov' is no sum over the errors, so it takes no weights. Use mask, or "
                "method='aml'."
            )
        weights = as_weights(weights, counts)
    sample = specification.frame(y, exog)._replace(counts=counts, weights=weights)
    return solve_framed(sample, specification)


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
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(
                f"This fit has no option {' or '.join(map(repr, unknown))}. Its help lists those "
                "that it takes."
            )
        self.optimizer = choose_optimizer(method, optimizer, max_steps, blocks)
        self.history, self.criterion = as_flag(history, "history"), None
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
        if shape and np.shape(value) != shape and (shape != (1,) or np.ndim(value)):
            raise ValueError(
                f"{option}[{name!r}] must have shape {tuple(map(int, shape))}. Or name single "
                f"entries, such as {next(iter(places))!r}."
            )
        array = as_parameter(value, f"{option}[{name!r}]", len(shape))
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


def choose_optimizer(
    method: str, transformation: Any, max_steps: int | None, blocks: tuple[int, ...]
) -> Optimizer:
    """`blocks` gives each free parameter its turn in the methods that work block by block."""
    method = as_choice(method, "method", METHODS)
    if max_steps is None:
        by_newton = method in ("aml", "gcov") and transformation is None
        max_steps = _SECOND_ORDER_STEPS if by_newton else _FIRST_ORDER_STEPS
    max_steps = as_count(max_steps, "max_steps", 1)
    if transformation is not None and method not in ("aml", "gcov"):
        raise ValueError(f"method={method!r} brings its own optimiser. Leave out one of the two.")
    if method == "fixed_point":
        return FixedPoint(blocks=blocks, max_steps=max_steps)
    if method != "bhhh" and transformation is None:
        return Newton(max_steps)
    # Imported late, so that the default fit does not wait for optax.
    from jaxmar.estimation.optimizers.first_order import OptaxOptimizer

    return OptaxOptimizer(_block_bhhh(blocks) if method == "bhhh" else transformation, max_steps)


@functools.cache
def _block_bhhh(blocks: tuple[int, ...]) -> Any:
    """Cached, because a new transformation would compile again."""
    from jaxmar.estimation.optimizers.bhhh import bhhh

    return bhhh(blocks=np.array(blocks), max_step=1.0)
