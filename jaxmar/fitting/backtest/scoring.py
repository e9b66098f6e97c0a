"""Forecasts from past origins, scored against what happened."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, host_floats
from jaxmar.batch.task import progress_bar
from jaxmar.data.dataset import Labelled
from jaxmar.data.dates.labels import label
from jaxmar.estimation import Status
from jaxmar.fitting.backtest.origins import Design, Origins
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.forecasting import Forecast
from jaxmar.inference.origins import Scores

Rival: TypeAlias = Callable[[Labelled, int], Values]
"""From the past and a number of steps to simulated paths, one in each row."""

_LAST_COLUMNS = ["tail_score", "crash_probability", "crashed"]


class _Row(NamedTuple):
    scores: Scores
    ess: np.ndarray
    status: Status


def backtest(
    origins: Origins, contenders: Mapping[str, Estimator[Fit]], rivals: Mapping[str, Rival]
) -> pd.DataFrame:
    """A row for each contender or rival, origin and step."""
    data, design = origins.data, origins.design
    steps = design.steps
    outcomes = np.concatenate([data.y.to_numpy(), np.full((steps, *data.y.shape[1:]), np.nan)])
    stops = origins.stops(max(x.shortest_sample(data) for x in contenders.values()), steps)

    def score(law: Forecast, stop: int, status: Status) -> _Row:
        scores = Scores.of(law, outcomes[stop : stop + steps], design.size, design.relative)
        return _Row(scores, np.asarray(law.ess), status)

    # The user's code runs first, so that a fault in it loses no work, and in the user's thread.
    of_rivals: dict[str, list[_Row]] = {name: [] for name in rivals}
    with progress_bar(len(stops), "origins of the rivals", None if rivals else False) as advance:
        for stop in stops.tolist():
            for name, rival in rivals.items():
                past = data.y.iloc[origins.start(stop) : stop].copy()
                law = _forecast_of(name, rival, past, steps)
                status = Status.NOT_FINITE if np.isnan(law.ess) else Status.CONVERGED
                of_rivals[name].append(score(law, stop, status))
            advance(1)
    for name, rows in of_rivals.items():
        if all(row.status == Status.NOT_FINITE for row in rows):
            raise ValueError(f"The rival {name!r} returned NaN or infinity at every origin.")
    own = dict(zip(contenders, origins.walk([*contenders.values()], stops, score), strict=True))
    crashed = _crashes(outcomes, stops, design)
    is_scored = np.pad(origins.is_real, (0, steps))[stops[:, None] + np.arange(steps)]
    tables = []
    for name, rows in (own | of_rivals).items():
        scores, ess, codes = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        columns = scores._asdict() | {"crashed": crashed}
        tables.append(_tidy(name, columns, ess, codes, data.y, stops, is_scored))
    return pd.concat(tables, ignore_index=True)


def _forecast_of(name: Hashable, rival: Rival, past: Labelled, steps: int) -> Forecast:
    """Positive paths are scored as those of a model of logarithms are."""
    history = past.to_numpy().copy()
    origin = label(past.index[-1])
    try:
        returned = rival(past, steps)
    except Exception as error:
        error.add_note(
            f"That was in the rival {name!r}, at the origin {origin}. To leave an origin out, "
            "return NaN."
        )
        raise
    paths = host_floats(returned, f"The paths of the rival {name!r}").astype(float)
    shape = (steps, *history.shape[1:])
    if np.isnan(paths).all():
        paths = np.full((2, *shape), np.nan)
    if paths.shape[1:] != shape or len(paths) < 2:
        raise ValueError(
            f"The rival {name!r} must return at least 2 paths, in shape (draws, "
            f"{', '.join(map(str, shape))}), but at {origin} it returned shape {paths.shape}."
        )
    ess = np.asarray(len(paths) if np.isfinite(paths).all() else np.nan, float)
    in_logs = not (history <= 0).any() and bool((paths > 0).all())
    unknown = np.full(shape, np.nan)
    return Forecast(paths + 0 * ess, ess, history[-1], unknown, None, in_logs)  # type: ignore[arg-type]


def _crashes(outcomes: np.ndarray, stops: np.ndarray, design: Design) -> np.ndarray:
    """Whether one had come by each step; NaN from a gap on, in which one may hide."""
    last = outcomes[stops - 1, None]
    floors = last - design.size
    if design.relative:
        floors = np.where(last > 0, last * (1 - design.size), np.nan)
    paths = outcomes[stops[:, None] + np.arange(design.steps)]
    is_unknown = np.isnan(floors + np.cumsum(paths, axis=1))
    return np.where(is_unknown, np.nan, np.minimum.accumulate(paths, axis=1) <= floors)


def _tidy(
    name: str,
    scores: dict[str, np.ndarray],
    ess: np.ndarray,
    status: np.ndarray,
    y: Labelled,
    stops: np.ndarray,
    scored: np.ndarray,
) -> pd.DataFrame:
    if y.ndim == 2:
        parts = ({field: x[..., k] for field, x in scores.items()} for k in range(y.shape[1]))
        return pd.concat(
            _tidy(name, part, ess, status, y[column], stops, scored).assign(series=column)
            for part, column in zip(parts, y, strict=True)
        )
    origin, step = np.nonzero(scored)
    columns = {"model": name, "origin": y.index[stops[origin] - 1], "step": step + 1}
    columns["outcome"] = y.to_numpy()[stops[origin] + step]
    columns |= {field: values[origin, step] for field, values in scores.items()}
    names = [Status(code).name for code in status[origin]]
    table = pd.DataFrame(columns | {"ess": ess[origin], "status": names})
    return table[[*table.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]]
