"""Forecasts and backcasts of any model, by the forecaster that is registered for it."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar._utils.arrays import Tree, Values, as_count, as_flag, as_key, as_parameter, is_traced
from jaxmar.forecasting.law import Forecast
from jaxmar.kernels.derivative_rules import only_once_differentiable
from jaxmar.models import Model, as_model

DRAWS = 10_000
MAX_PATH_VALUES = 10**8
FROM_THE_SAMPLE = ("look_ahead", "kernel")
_NO_SECOND_DERIVATIVE = (
    "An error density with a kink gives forecasts a first derivative, but no right second one. Use "
    "a smooth law, or run optax on `model.unconstrain()`."
)
_FORECASTERS: dict[type, type["Forecaster"]] = {}


class Options(NamedTuple):
    """The keywords of `forecast`."""

    exog: Any = None
    stationary: str = "auto"
    bandwidth: Any = None
    backward: bool = False
    sampler: str = "sir"
    state_size: int | None = None
    """The number of roots on the forecast's far side, for a traced model that cannot tell it."""

    @classmethod
    def checked(
        cls,
        *,
        exog: Values = None,
        stationary: str = "auto",
        sampler: str = "sir",
        bandwidth: Values = None,
        backward: bool = False,
    ) -> "Options":
        backward = as_flag(backward, "backward")
        return cls(exog, stationary, _bandwidth(bandwidth, stationary), backward, sampler)

    @property
    def use_whole_sample(self) -> bool:
        return self.stationary in FROM_THE_SAMPLE or self.sampler == "gaussian"

    def last_rows(self, y: Array, needed: int, whole: bool) -> Array:
        """y in the forecast's direction, cut unless `whole` so that no length compiles again."""
        if len(y) < needed + 2 * whole:
            raise ValueError(
                f"This forecast needs at least {needed + 2 * whole} observations, but y has "
                f"{len(y)}."
            )
        size = len(y) if whole else needed
        start = 0 if self.backward else len(y) - size
        kept = y[start : start + size]
        if not is_traced(kept) and len(bad := np.argwhere(~np.isfinite(kept))):
            raise ValueError(
                f"y is {np.asarray(kept)[*bad[0]]} at position {start + bad[0, 0]}. Drop or fill "
                "that value."
            )
        return jnp.flip(kept, axis=0) if self.backward else kept


class Window(NamedTuple):
    """The data up to an origin, in a frame of fixed length: only the first `count` rows exist.

    They are reversed for a backcast, and fill the frame if the options use the whole sample.
    """

    y: Any
    exog: Any
    count: Any
    later_exog: Any
    """What the regressors are assumed to be where they are not known."""
    known: Any = None
    """How many rows of `exog` exist, if more than `count`."""
    first_step: Any = None
    """The exact law of the next value, if it has been worked out already."""
    stationary: Any = None
    """Likewise the table of a one-lead MAR's stationary density."""


class Forecaster(abc.ABC):
    """How one kind of model forecasts. `class Own(Forecaster, model=Kind)` plugs it in."""

    def __init_subclass__(cls, model: type) -> None:
        # A cached program is named by the model's class, so that must settle its forecaster.
        if model in _FORECASTERS and model.__module__.startswith("jaxmar."):
            raise TypeError(f"{model.__name__} has a Forecaster already. Subclass the model too.")
        _FORECASTERS[model] = cls

    def __init__(self, model: Any, options: Options) -> None:
        self.model, self.options = model, options

    @staticmethod
    def of(model: Any, options: Options | None = None) -> "Forecaster":
        kinds = [kind for kind in type(as_model(model)).__mro__ if kind in _FORECASTERS]
        if not kinds:
            raise ValueError(f"A {model.title} cannot forecast: no Forecaster is defined for it.")
        model.noise.require_density()
        return _FORECASTERS[kinds[0]](model, options or Options())

    @abc.abstractmethod
    def forecast(self, y: Values, steps: int, key: Array, draws: int) -> Forecast: ...

    def log_density(self, y: Values, future: Values) -> Array:
        raise ValueError(f"A {self.model.title} has no joint predictive density. Use its paths.")

    @property
    def has_joint_density(self) -> bool:
        return type(self).log_density is not Forecaster.log_density

    def forecast_after(self, window: Window, steps: int, key: Array, draws: int) -> Forecast:
        """From an origin that is traced, so that all origins share a program."""
        kept = len(window.y) if self.options.use_whole_sample else self.model.memory
        recent = lax.dynamic_slice_in_dim(window.y, window.count - kept, kept)
        return self.forecast(recent[::-1] if self.options.backward else recent, steps, key, draws)

    @property
    def has_brief_first_step(self) -> bool:
        """Whether that law takes milliseconds, and `forecast_after` builds on it if it is given."""
        return False

    def shared(self) -> tuple[Any, Options]:
        """A model and options that give the same forecast, by a program that serves more models.

        The parameters are known here, and are traced afterwards.
        """
        return self.model, self.options

    def groups(self) -> dict[Options, np.ndarray]:
        """For a stack of models, the options of each program and the places of those it serves."""
        return {self.options: np.arange(len(self.model.params))}


def forecast(
    model: Model,
    y: Values,
    steps: int,
    *,
    key: Array,
    draws: int = DRAWS,
    exog: Values = None,
    stationary: str = "auto",
    sampler: str = "sir",
    bandwidth: Values = None,
    backward: bool = False,
) -> Forecast:
    """The law of the next `steps` values of y, as paths; for one series, the first by quadrature.

    The formulas are those of Gourieroux and Jasiak (2016, section 3, and 2024, section 3).

    Args:
        model: Any of jaxmar's models, whose parameters are taken as known.
        y: The series up to the forecast's origin.
        steps: The horizon.
        key: A JAX random key.
        draws: The number of paths.
        exog: The regressors at the dates of y and of the forecast, and at as many later ones as you
            know: a model with leads anticipates them. After the last row they are assumed to be at
            their mean over the dates of y. In a backcast, the last row is that of the end of y.
        stationary: How to get the stationary density of the noncausal state: "closed_form" (normal
            errors, or a MAR with Cauchy errors and one lead), "exact" (one noncausal root),
            "simulated", or from the sample by "kernel" or "look_ahead". "auto" takes the first of
            these that applies.
        sampler: "sir". A MAR also has "metropolis", a Metropolis-Hastings chain, and for comparison
            "gaussian" (the proposal of 2016) and "lls" (that of Lanne, Luoto and Saikkonen).
        bandwidth: For `stationary="kernel"`, in the units of u, or for a VAR in standard deviations
            of the state.
        backward: Whether to backcast. Step 1 is then the date just before y.

    Example:
        >>> import jax
        >>> import jaxmar as jm
        >>> model = jm.MAR([0.3], [0.9], jm.Cauchy())
        >>> law = jm.forecast(model, [60.0, 70.0], steps=3, key=jax.random.key(0), draws=1000)
        >>> law.paths.shape
        (1000, 3)
        >>> round(float(law.quantile(0.5)[0]), 2), round(float(law.crash_probability(0.25)[0]), 2)
        (78.44, 0.1)
    """
    as_model(model).require_one()
    steps, draws = check_size(steps, draws)
    if model.noise.has_kink:
        model, y, exog = only_once_differentiable((model, y, exog), _NO_SECOND_DERIVATIVE)
    options = Options.checked(
        exog=exog, stationary=stationary, sampler=sampler, bandwidth=bandwidth, backward=backward
    )
    law = Forecaster.of(model, options).forecast(y, steps, as_key(key), draws)
    return _unless_refused(model, law, jnp.nan)


def predictive_log_density(
    model: Model,
    y: Values,
    future: Values,
    *,
    exog: Values = None,
    stationary: str = "auto",
    bandwidth: Values = None,
    backward: bool = False,
) -> Array:
    """The joint log density of the next values of y, differentiable in every argument.

    Unless the stationary density is closed-form or exact, the result is normalised: exactly for one
    step, and to a few per cent beyond that or with `Independent` errors.

    Args:
        model: A model, whose parameters are taken as known.
        y: The series up to the forecast's origin.
        future: The next values. The last axis is the step, or for a VAR the last two are the step
            and the series. Any others index a grid of paths.
        exog: The regressors at the dates of y and of `future`, and any later ones, as in
            `forecast`.
        stationary: How to get the stationary density of the noncausal state, as in `forecast`.
        bandwidth: For `stationary="kernel"`, as in `forecast`.
        backward: Whether `future` holds the values before y. Step 1 is then the date just before
            it.
    """
    as_model(model).require_one()
    options = Options.checked(
        exog=exog, stationary=stationary, bandwidth=bandwidth, backward=backward
    )
    return _unless_refused(model, Forecaster.of(model, options).log_density(y, future), -jnp.inf)


def check_size(steps: int, draws: int) -> tuple[int, int]:
    steps, draws = as_count(steps, "steps", 1), as_count(draws, "draws", 2)
    if steps * draws > MAX_PATH_VALUES:
        raise ValueError(f"steps times draws may be at most {MAX_PATH_VALUES:,}. Use fewer draws.")
    return steps, draws


def _unless_refused(model: Model, result: Tree, filling: float) -> Tree:
    """Traced parameters have passed no check, and may belong to no stationary process."""
    if not is_traced(model):
        return result
    is_refused = model.is_refused()

    def fill(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.where(is_refused, filling, leaf) if is_float else leaf

    return jax.tree.map(fill, result)


def _bandwidth(bandwidth: Values, stationary: str) -> Any:
    if bandwidth is None:
        return None
    bandwidth = as_parameter(bandwidth, "bandwidth", 0)
    if stationary != "kernel" or (not is_traced(bandwidth) and bandwidth <= 0):
        raise ValueError("bandwidth must be positive, and needs stationary='kernel'.")
    return bandwidth
