"""From a model and its data to a forecast in the user's units, by shared programs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmar._utils.arrays import Values
from jaxmar._utils.eager import Eager, to_host
from jaxmar._utils.executables import meanwhile
from jaxmar._utils.frames import frame_length, frame_size, padded
from jaxmar.data.chain import Baseline
from jaxmar.data.dataset import Dataset
from jaxmar.data.gaps import is_clear, is_observed
from jaxmar.fitting.base import Request
from jaxmar.fitting.imputation import DRAWS_OF_A_GAP, completed_ends
from jaxmar.fitting.keys import as_typed_key, key_data, key_from_seed
from jaxmar.forecasting import Forecast, Forecaster
from jaxmar.forecasting.base import DRAWS, Options, Window, check_size
from jaxmar.forecasting.combining import cut
from jaxmar.forecasting.first_step import prepare_tables
from jaxmar.inference.bootstrap import forecast_over_models, rows_of
from jaxmar.inference.origins import forecast_after, joint_log_density, one_step_cdfs
from jaxmar.kernels.densities.convolution import LogTable
from jaxmar.models import Model

JointDensity = Callable[[np.ndarray], np.ndarray]

_forecast_after = Eager(forecast_after, "the forecast", "steps", "draws", "options")
_on_request = Eager(
    lambda model, window, key, **static: forecast_after(model, window, as_typed_key(key), **static),
    "the forecast",
    "steps",
    "draws",
    "options",
)
_first_step = Eager(
    lambda *inputs, options: forecast_after(*inputs, steps=1, draws=2, options=options).first_step,
    "the forecast",
    "options",
    brief=True,
)


class Prediction(NamedTuple):
    law: Forecast
    joint: JointDensity | None
    """The log density of whole paths, if the model has one and the law mixes over nothing."""
    options: Options


def predict(
    data: Dataset,
    model: Model,
    steps: int,
    exog: Values,
    draws: int,
    seed: int,
    options: Options,
    baseline_errors: Sequence[Baseline] = (),
) -> Prediction:
    """`model` may be a stack, whose forecasts are pooled. Each may have an error in the trend."""
    steps, draws = check_size(steps, draws)
    key = key_from_seed(seed)
    if exog is not None or data.exog.shape[1]:
        options = options._replace(exog=data.future_exog(exog, steps, options.backward))
    if data.has_gaps and options.use_whole_sample:
        raise ValueError("With gaps the sample has no density. Leave out stationary and sampler.")
    # An estimated density or a one-shot sampler gives a law that depends on the horizon.
    is_consistent = options.sampler == "sir" and not options.use_whole_sample
    horizon, paths = frame_size(steps, draws) if is_consistent else (steps, draws)
    is_stack = model.params.ndim == 2
    if is_stack or _ends_in_a_gap(model, data, options.backward):
        window = _window(data, options)
        law = _mixture(model, data, window, options, key, (horizon, draws), baseline_errors)
        # A mixture has tails that no single normal law has.
        law = data.chain.restore(cut(law, steps, len(law.paths)), options.backward)
        return Prediction(law, None, options)
    law = cut(_Programs(model, data, options, key, (horizon, paths)).run(), steps, draws)
    law = data.chain.restore(law, options.backward, gaussian=model.is_gaussian)
    if not Forecaster.of(model, options).has_joint_density:
        return Prediction(law, None, options)
    return Prediction(law, partial(log_density_of_paths, model, data, options), options)


def forecast_on_request(
    model: Model, data: Dataset, request: Request, stationary: LogTable | None = None
) -> Forecast:
    """It raises nothing, and a failed fit gives NaN. `stationary` is as in a `Window`."""
    key, steps, draws, length, later_exog = request
    window = _window(data, Options(), length)
    known = None
    if data.exog.shape[1] and later_exog is not None:
        known = data.regressors_with(later_exog)
        rows = padded(known, length + max(length, frame_length(len(known))))
        window = window._replace(exog=rows, known=np.int32(len(known)))
    if _ends_in_a_gap(model, data, backward=False):
        law = _mixture(model, data, window, Options(exog=known), as_typed_key(key), (steps, draws))
        return data.chain.restore(cut(law, steps, draws))
    shared, options = _shared(model, data, Options())
    window = window._replace(stationary=stationary)
    law = _on_request(shared, window, key, steps=steps, draws=draws, options=options)
    return data.chain.restore(law, gaussian=model.is_gaussian)


def prepare_forecast(model: Model, data: Dataset, steps: int) -> None:
    """Compile the default `predict` of a model with this one's structure."""
    _Programs(model, data, Options(), key_from_seed(0), frame_size(steps, DRAWS)).prepare()


def prepare_request(
    model: Model, data: Dataset, steps: int, draws: int, stationary: LogTable | None
) -> Forecast:
    """Compile `forecast_on_request` for a model of this structure, and return its outline."""
    shared, options = _shared(model, data, Options())
    inputs = (shared, _window(data, options)._replace(stationary=stationary), key_data(0))
    _on_request.prepare(*inputs, steps=steps, draws=draws, options=options)
    return _on_request.outline(*inputs, steps=steps, draws=draws, options=options)


def log_density_of_paths(
    model: Model, data: Dataset, options: Options, future: np.ndarray
) -> np.ndarray:
    """Of paths in the user's units."""
    model, options = _shared(model, data, options._replace(sampler="sir"))
    grid = future.shape[: -data.y.ndim]
    rows = future.reshape(-1, *future.shape[len(grid) :])
    paths, log_jacobian = data.chain.transform_later(rows, options.backward)
    return (joint_log_density(model, data.values, paths, options) + log_jacobian).reshape(grid)


def odds_of_each_next(
    model: Model, data: Dataset, floors: np.ndarray, exog: np.ndarray
) -> np.ndarray:
    """At each date with enough before it, the chance of a next value up to that date's floor."""
    odds = one_step_cdfs(model, data.values, exog, data.chain.transform_each_next(floors))
    is_known = is_clear(is_observed(data.values), model.memory - 1, 0)
    return np.where(is_known[-len(odds) :], odds, np.nan)


class _Programs:
    """Those of one model's forecast.

    Only a path sampler repays optimising, so where it can the first step is a program of its own.
    """

    def __init__(
        self, model: Model, data: Dataset, options: Options, key: jax.Array, size: tuple[int, int]
    ) -> None:
        self.model, options = _shared(model, data, options)
        self.window, self.rest = _window(data, options), (key, options.bandwidth)
        self.options, (self.steps, self.draws) = _static(options), size
        self.is_staged = self.steps > 1 and Forecaster.of(self.model, options).has_brief_first_step

    def run(self) -> Forecast:
        self.prepare()
        return self._whole(_forecast_after, self._of_the_first_step(_first_step))

    def prepare(self) -> None:
        """While a path sampler compiles, so do the first step and what a summary asks of it."""
        blank = self._of_the_first_step(_first_step.outline)

        def prepare_the_rest() -> None:
            self._of_the_first_step(_first_step.prepare)
            if self.steps > 1:
                prepare_tables(self._whole(_forecast_after.outline, blank).first_step)

        with meanwhile(prepare_the_rest):
            self._whole(_forecast_after.prepare, blank)

    def _of_the_first_step(self, call: Callable[..., Any]) -> Any:
        inputs = (self.model, self.window, *self.rest)
        return call(*inputs, options=self.options) if self.is_staged else None

    def _whole(self, call: Callable[..., Any], first_step: Any) -> Any:
        inputs = (self.model, self.window._replace(first_step=first_step), *self.rest)
        return call(*inputs, steps=self.steps, draws=self.draws, options=self.options)


def _mixture(
    model: Model,
    data: Dataset,
    window: Window,
    options: Options,
    key: jax.Array,
    size: tuple[int, int],
    baseline_errors: Sequence[Baseline] = (),
) -> Forecast:
    """Over a stack of models, over the values that are missing near the origin, or both."""
    steps, draws = size
    if model.params.ndim == 1:
        model = jax.tree.map(lambda leaf: np.repeat(leaf[None], DRAWS_OF_A_GAP, 0), to_host(model))
    shifts = _shifts(baseline_errors, window, steps, options.backward) if baseline_errors else None
    if _ends_in_a_gap(model, data, options.backward):
        count = len(model.params)
        first = rows_of(model, np.array(0))
        simulate = partial(_paths_after, first, window, options, jax.random.fold_in(key, 1))
        ends = completed_ends(first, data, options, key, simulate)
        past, later = shifts or (np.zeros((count, *window.y.shape)), np.zeros(count))
        dates = slice(window.count - ends.shape[1], window.count)
        # Each model takes its shift off the window, which is zero at those dates.
        past[:, dates] -= ends[np.arange(count) % len(ends)]
        y = window.y.copy()
        y[dates] = 0
        window = window._replace(y=y)
        shifts = past, later
    inputs = (window, key, options.bandwidth)
    return forecast_over_models(model, shifts, inputs, steps, draws, _static(options))


def _paths_after(
    model: Model, window: Window, options: Options, key: jax.Array, count: int
) -> np.ndarray:
    """Of the rest of the window, given its first `count` dates."""
    steps = int(window.count) - count
    known = window.count if window.known is None else window.known
    y = padded(window.y[:count], len(window.y))
    earlier = window._replace(y=y, count=np.int32(count), known=known)
    horizon, draws = frame_size(steps, DRAWS)
    static = _static(options)._replace(sampler="sir")
    law = _forecast_after(model, earlier, key, None, steps=horizon, draws=draws, options=static)
    return np.asarray(law.paths[:, :steps])


def _ends_in_a_gap(model: Model, data: Dataset, backward: bool) -> bool:
    """Whether a value that the forecast starts from is missing."""
    return bool(np.isnan(data.values[:: 1 if backward else -1][: model.memory]).any())


def _shared(model: Model, data: Dataset, options: Options) -> tuple[Model, Options]:
    shared, settled = Forecaster.of(model, options).shared()
    has_room = shared.memory <= len(data.index)
    return (
        shared if has_room and not _ends_in_a_gap(shared, data, options.backward) else model
    ), settled


def _static(options: Options) -> Options:
    return options._replace(exog=None, bandwidth=None)


def _window(data: Dataset, options: Options, length: int | None = None) -> Window:
    y, own, order = data.values, data.regressors, -1 if options.backward else 1
    length = len(y) if options.use_whole_sample else length or frame_length(len(y))
    framed, count = padded(y[::order], length), np.int32(len(y))
    if options.exog is None:
        return Window(framed, padded(own, length), count, own.mean(axis=0))
    rows = padded(options.exog[::order], length + frame_length(len(options.exog) - len(y)))
    return Window(framed, rows, count, own.mean(axis=0), np.int32(len(options.exog)))


def _shifts(
    trends: Sequence[Baseline], window: Window, steps: int, backward: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A row for each error: its values in the window, and at the steps that follow."""
    count, start, order = int(window.count), -steps if backward else 0, -1 if backward else 1
    rows = np.array([each.values(count + steps, start)[::order] for each in trends])
    # Their mean is the bias of smoothing a trend again, which adding them would only double.
    rows -= rows.mean(axis=0)
    return np.array([padded(row[:count], len(window.y)) for row in rows]), rows[:, count:]
