"""The estimator of `auto_mar`, which pools the candidates."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxmar._utils.executables import meanwhile
from jaxmar._utils.frames import frame_length, frame_size
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.data.soundness import check_variation
from jaxmar.data.tendencies import Tendencies
from jaxmar.data.value_checks import pegs
from jaxmar.estimation import Status
from jaxmar.fitting.base import Estimator, Fit, Request, with_room_for_the_chain
from jaxmar.fitting.estimators import candidates
from jaxmar.fitting.estimators.candidates import Member
from jaxmar.fitting.forecasts import (
    Prediction,
    forecast_on_request,
    log_density_of_paths,
    prepare_request,
)
from jaxmar.fitting.keys import folded, key_data
from jaxmar.fitting.single import ModelFit
from jaxmar.forecasting import Forecast
from jaxmar.forecasting.base import Options, check_size
from jaxmar.forecasting.combining import cut, joined
from jaxmar.forecasting.first_step import prepare_tables
from jaxmar.forecasting.pooling import path_counts, pool

FEWEST_OBSERVATIONS = 30
AMPLE_OBSERVATIONS = 60
_PEGGED_SHARE = 0.05
"""Pegs that make up more of a series mark another regime, whose moves are left out too."""
_WILD = 8.0
"""How many times the range of the data a usable forecast may stray."""
_BLOCK_DRAWS = 2000
_FEWEST_IN_A_BLOCK = 250
_NO_TENDENCIES = Tendencies()


@dataclass(frozen=True)
class PoolEstimator(Estimator["Pool"]):
    """Its data are in levels."""

    log: bool | None
    """If None, each sample decides."""
    finds_seasons: bool = False
    """Whether to look for seasons, if the data have none of their own."""
    earlier: tuple[Member, ...] = dataclasses.field(default=(), metadata={"is_saved": False})
    """What the fits start from, in place of a global search."""

    def starting_from(self, fit: Fit) -> "PoolEstimator":
        assert isinstance(fit, Pool)
        return dataclasses.replace(self, earlier=fit.members)

    def shortest_sample(self, data: Dataset) -> int:
        return with_room_for_the_chain(FEWEST_OBSERVATIONS - 1, data) + 1

    def check(self, data: Dataset) -> None:
        for each in (data, data.transformed(False, 1), data.transformed(data.is_positive, 1)):
            check_variation(each, const=True)
        free = data.window(end_of_pegs(data.y.to_numpy()))
        moving = without_recent_pegs(free)
        if (count := moving.y.count()) < FEWEST_OBSERVATIONS:
            which = " once the stretches where it stood still are left out" * (moving is not free)
            raise ValueError(
                f"Too few observations: auto_mar needs {FEWEST_OBSERVATIONS}, but y has "
                f"{count}{which}. Use a longer series of values that move."
            )

    def samples(self, data: Dataset) -> tuple[Dataset, Dataset]:
        """What follows any long pegs, with logarithms if they suit; and the part to fit."""
        free = data.window(end_of_pegs(data.y.to_numpy()))
        free = free.transformed(free.suits_logarithms if self.log is None else self.log, 0)
        moving = without_recent_pegs(free)
        # If that is too short, the status will say so. This keeps the fits defined.
        return free, moving if len(moving.y) >= FEWEST_OBSERVATIONS else free

    def fit(self, data: Dataset, length: int | None = None, repeated: bool = False) -> "Pool":
        free, moving = self.samples(data)
        length = length or frame_length(len(moving.y))
        tendencies = Tendencies.of(moving, self.finds_seasons)
        members = candidates.fit_members(moving, tendencies, length, repeated, self.earlier)
        pegged = len(data.y) - len(free.y)
        cold = dataclasses.replace(self, earlier=())
        uncut = data if pegged else None
        kept = pegs_kept_until(free.y.to_numpy())
        fit = Pool(free, cold, members, None, pegged, uncut, tendencies, kept)
        # Forecasts do not need the best model, so a backtest saves its two fits.
        return fit if repeated else fit.with_best(length, repeated)


@dataclass(frozen=True, eq=False)
class Pool(Fit):
    estimator: PoolEstimator
    members: tuple[Member, ...]
    best: ModelFit | None
    """One ordinary fit to interpret."""
    pegged: int
    """How many observations before `data` were left out."""
    uncut: Dataset | None = None
    """If any were, the sample that it was given."""
    tendencies: Tendencies = _NO_TENDENCIES
    pegs_kept_until: int | None = None
    """As in the fit, since the drift counts dates. If None, each sample decides."""

    @property
    def whole(self) -> Dataset:
        """In levels. Whatever repeats the fit must find the pegs anew, or it would look ahead."""
        levels = self.data.transformed(False, 0)
        if self.uncut is None:
            return levels
        y = pd.concat([self.uncut.y.iloc[: self.pegged], levels.y])
        return self.uncut.carried_to(y, pd.DataFrame(index=y.index))

    @cached_property
    def moving(self) -> Dataset:
        """What the members were fitted to, and what has moved since."""
        return without_recent_pegs(self.data, self.pegs_kept_until)

    @cached_property
    def log_weights(self) -> np.ndarray:
        return candidates.log_weights(self.members)

    @property
    def status(self) -> Status:
        is_long = len(self.moving.y) >= FEWEST_OBSERVATIONS
        is_sound = any(each.is_sound for each in self.members)
        return Status.CONVERGED if is_long and is_sound else Status.NOT_CONVERGED

    def require_usable(self) -> None:
        if self.status != Status.CONVERGED:
            raise ValueError(
                "No candidate could be fitted. The series may be deterministic, or repeat its "
                "values too often. Use a lower frequency, or a later part of it."
            )

    @cached_property
    def member_data(self) -> list[Dataset]:
        """`moving` in the terms of each member, which every block of its paths needs."""
        return [each.candidate.data_from(self.moving, self.tendencies) for each in self.members]

    def forecast(self, request: Request) -> Forecast:
        # Few members have more than half of the weight.
        draws = min(request.draws, max(math.ceil(request.draws / 2), _FEWEST_IN_A_BLOCK))
        forecasts = MemberForecasts(self, request, (request.steps, draws))
        if (weights := forecasts.shares(self.log_weights)) is None:
            failed = forecasts.blocks[0][0]
            return jax.tree.map(lambda x: x * np.nan if x.dtype.kind == "f" else x, failed)
        return forecasts.pooled(weights)

    def forecast_each(
        self, steps: int, draws: int, seed: int, length: int | None = None
    ) -> "MemberForecasts":
        steps, draws = check_size(steps, draws)
        request = Request(key_data(seed), steps, draws, length or frame_length(len(self.moving.y)))
        return MemberForecasts(self, request, frame_size(steps, _BLOCK_DRAWS))

    def log_density(self, weights: np.ndarray, future: np.ndarray) -> np.ndarray:
        """Of whole paths, in the mixture with these weights."""
        heights = [
            log_density_of_paths(each.estimate.model, data, Options(), future) + math.log(weight)
            for each, data, weight in zip(self.members, self.member_data, weights, strict=True)
            if weight
        ]
        return special.logsumexp(heights, axis=0)

    def with_best(self, length: int, repeated: bool) -> "Pool":
        if not any(each.is_sound for each in self.members):
            return self
        best = candidates.best_fit(self.members, self.moving, self.tendencies, length, repeated)
        return dataclasses.replace(self, best=best)

    def extended(self, data: Dataset) -> "Pool":
        """The same parameters and weights on a longer sample, which may be revised."""
        assert self.best is not None
        # The best model did not see any pegs.
        is_kept = np.ones(len(data.y), bool)
        is_kept[: len(self.data.y)] = self.data.y.index.isin(self.best.data.y.index)
        own = self.best.data.carried_to(data.y[is_kept], data.exog[is_kept])
        return dataclasses.replace(self, data=data, best=self.best.extended(own))


class MemberForecasts:
    """The members' forecasts, simulated in blocks of paths so that a small weight costs little."""

    def __init__(self, pool: Pool, request: Request, block: tuple[int, int]) -> None:
        self.pool = pool
        self.members = pool.members
        self.data = pool.moving
        self.member_data = pool.member_data
        self.request = request
        self.block_steps, self.block_draws = block
        self.blocks: list[list[Forecast]] = [[] for _ in self.members]
        self._extend([1] * len(self.members))
        self.usable = np.array([is_usable(own[0], self.data) for own in self.blocks])

    def shares(self, log_weights: np.ndarray) -> np.ndarray | None:
        """The weights of the usable forecasts, which sum to 1; None if there is none."""
        usable = self.usable & np.isfinite(log_weights)
        return special.softmax(np.where(usable, log_weights, -np.inf)) if usable.any() else None

    def prediction(self, log_weights: np.ndarray) -> tuple[Prediction, np.ndarray]:
        """With the members' shares in it."""
        if (weights := self.shares(log_weights)) is None:
            raise ValueError(
                "No candidate can forecast from the last observations. Check them for errors."
            )
        law = self.pooled(weights)
        joint = None if law.first_step is None else partial(self.pool.log_density, weights)
        return Prediction(law, joint, Options()), weights

    def pooled(self, weights: np.ndarray) -> Forecast:
        paths = path_counts(weights, self.request.draws)
        wanted = np.maximum(np.ceil(paths / self.block_draws), 1).astype(int).tolist()
        self._extend(wanted)
        each = [joined(own[:count]) for own, count in zip(self.blocks, wanted, strict=True)]
        return pool(each, weights, draws=self.request.draws)

    def _extend(self, counts: list[int]) -> None:
        missing = [(k, j) for k, own in enumerate(self.blocks) for j in range(len(own), counts[k])]
        for (k, _), block in zip(missing, map_in_threads(self._block, missing), strict=True):
            self.blocks[k].append(block)

    def _block(self, place: tuple[int, int]) -> Forecast:
        position, number = place
        member = self.members[position]
        key = folded(self.request.key, position + number * len(self.members))
        request = self.request._replace(key=key, steps=self.block_steps, draws=self.block_draws)
        data = self.member_data[position]
        law = forecast_on_request(member.estimate.model, data, request, member.stationary)
        return cut(law, self.request.steps, self.block_draws)


def end_of_pegs(y: np.ndarray) -> int:
    """Where the last peg ends, if pegs are a real part of the series and enough follows them.

    A peg would drive the scale to zero, and says nothing of how a free price moves.
    """
    runs = pegs(y)
    if np.diff(runs).sum() <= _PEGGED_SHARE * len(y):
        return 0
    end = int(runs[-1, 1]) - 1
    return end if len(y) - end >= AMPLE_OBSERVATIONS else 0


def pegs_kept_until(y: np.ndarray) -> int:
    """The whole length, or 0 if too little follows the last peg."""
    runs = pegs(y)
    return 0 if len(runs) and len(y) - runs[-1, 1] + 1 < AMPLE_OBSERVATIONS else len(y)


def without_recent_pegs(data: Dataset, kept_until: int | None = None) -> Dataset:
    """The history stays, and each peg that ends after that position counts as one date."""
    y = data.y.to_numpy()
    runs = pegs(y)
    runs = runs[runs[:, 1] > (pegs_kept_until(y) if kept_until is None else kept_until)]
    if not len(runs):
        return data
    repeats = np.concatenate([np.arange(start, stop - 1) for start, stop in runs])
    rows = np.delete(np.arange(len(data.y)), repeats)
    # A series that is nearly all peg is refused, or fails; this only keeps its transforms defined.
    return data.take(rows) if len(rows) > 2 else data.take(slice(-3, None))


def is_usable(forecast: Forecast, data: Dataset) -> bool:
    """Not if it failed, or if its scale exploded, so that it strays wildly beyond all the data."""
    if not np.isfinite(forecast.paths).all():
        return False
    past = data.y.to_numpy()
    past = past[~np.isnan(past)]
    last_step = np.sort(forecast.paths[:, -1])
    ends = last_step[[len(last_step) // 20, -1 - len(last_step) // 20]]
    past, ends = (np.log(past), np.log(ends)) if data.log else (past, ends)
    reach = _WILD * np.ptp(past) * max(forecast.paths.shape[1] / len(past), 1)
    return bool(np.abs(ends - past[-1]).max() <= reach)


def prepare(data: Dataset, steps: int) -> None:
    """Compile all that a pool needs, up to a table of its forecast.

    Only one program can be traced at a time, so those that compile longest are traced first.
    """

    def forecast(leads: int) -> Forecast:
        model, table = candidates.outline(leads)
        return prepare_request(model, data, *frame_size(steps, _BLOCK_DRAWS), table)

    def the_fit() -> None:
        with meanwhile(the_rest):
            first = candidates.CANDIDATES[0]
            candidates.fit_member(first, data, _NO_TENDENCIES, frame_length(len(data.y)))

    def the_rest() -> None:
        candidates.prepare_scores(data)
        outlines = [forecast(each.leads) for each in candidates.CANDIDATES]
        prepare_tables(pool(outlines, draws=2).first_step)

    with meanwhile(the_fit):
        forecast(leads=1)
