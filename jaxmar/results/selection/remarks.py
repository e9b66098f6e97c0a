"""What the summary of `auto_mar` says in words."""

import math
from collections.abc import Iterator

import numpy as np

from jaxmar.data.dates.labels import label
from jaxmar.data.soundness import warnings_about
from jaxmar.data.value_checks import pegs
from jaxmar.fitting.estimators.candidates import STRONG_EVIDENCE
from jaxmar.fitting.estimators.pool import AMPLE_OBSERVATIONS, Pool
from jaxmar.fitting.single import ModelFit
from jaxmar.models import MAR
from jaxmar.results import doubts
from jaxmar.results.inference.dating import whether_explosive_now


def on_the_evidence(gain: float, best: MAR) -> str:
    """`gain` is what a lead adds to the log-likelihood."""
    if math.isnan(gain):
        return "The evidence of bubble dynamics cannot be judged, because candidates failed."
    if gain > STRONG_EVIDENCE and (best.psi < 0).any():
        return (
            f"There is no evidence of bubble dynamics. A lead raises the log-likelihood by "
            f"{gain:.1f}, but it is negative, which makes zigzags and not bubbles."
        )
    if gain > STRONG_EVIDENCE:
        return (
            f"There is strong evidence of bubble dynamics: a lead raises the log-likelihood by "
            f"{gain:.1f}, more than changing volatility alone is likely to explain. That "
            "describes the whole sample, in which large moves built up slowly and ended fast. "
            "It does not say that the series is in a bubble now, or overpriced: for what may "
            "come next, see the odds."
        )
    change = f"{'raises' if gain > 0 else 'lowers'} the log-likelihood by {abs(gain):.2f}"
    return (
        f"There is no strong evidence of bubble dynamics: a lead {change}, and it takes a "
        f"rise of {STRONG_EVIDENCE:g} to tell one from changing volatility. That describes "
        "the whole sample, and does not rule out a bubble now."
    )


def on_the_present(pool: Pool) -> str:
    if pool.data.log:
        return whether_explosive_now(np.log(pool.moving.y), "The series' logarithm")
    return whether_explosive_now(pool.moving.y, "The series")


def on_the_models(pool: Pool, best: ModelFit) -> Iterator[str]:
    title = f"{best.model.title} in {best.data.description}"
    yield f"The best single model is a {title}, with a changing scale."
    yield (
        "The forecast pools models with a lead and without, whatever the evidence, because "
        "that has forecast real prices best. Their weights are set beforehand, and the fit "
        "(llf) moves them only slowly."
    )
    if pool.estimator.log is None and pool.data.is_positive and not pool.data.log:
        yield (
            "No logarithms were taken, because the moves do not shrink with the level. So the "
            "forecast can fall below zero."
        )
    tendencies = pool.tendencies
    if round(tendencies.believed, 2):
        drift = f"{tendencies.drift:+.2%}" if pool.data.log else f"{tendencies.drift:+.2g}"
        yield (
            f"Most candidates carry forward a drift near {drift} a step. That is "
            f"{tendencies.believed:.0%} of the past one, for how clear it is."
        )
    if tendencies.season is not None:
        yield f"The moves show {len(tendencies.season.means)} seasons, which carry on."


def doubts_about_the_pool(pool: Pool, best: ModelFit) -> Iterator[str]:
    yield from warnings_about(pool.data)
    y = pool.data.y
    if pool.pegged:
        yield (
            f"The series stood still for long stretches until {label(y.index[0])}, so the "
            f"{pool.pegged} observations before then are left out."
        )
    if pool.moving is not pool.data:
        start, stop = pegs(y.to_numpy())[-1]
        yield (
            f"The series stood still from {label(y.index[start])} to "
            f"{label(y.index[stop - 1])}. Such stretches are skipped, and the forecast assumes "
            "that it now moves as it did outside them. If it is held fixed, the odds are "
            "too high."
        )
    changes = pool.tendencies.removed_from(pool.data.transformed(pool.data.log, 1), False)
    yield from doubts.about_seasons(changes.like_y(changes.values), "moves", pool.data)
    if (count := len(pool.moving.y)) < AMPLE_OBSERVATIONS:
        yield f"{count} observations are few, so the intervals may be too narrow."
    if (df := pool.members[0].candidate.df) is not None:
        yield (
            f"{pool.moving.share_repeated:.0%} of the values repeat the one before, which "
            f"no candidate expects, so the errors' df is held at {df:g} and the odds are "
            "rough. Use a lower frequency, or prices with more digits."
        )
    if dropped := sum(not member.is_sound for member in pool.members):
        total = len(pool.members)
        yield f"{dropped} of the {total} candidates failed and are dropped. See the table."
    if best.model.margins[1] and doubts.is_gaussian(best.model.noise, best.errors):
        yield doubts.GAUSSIAN
