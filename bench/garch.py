"""`python -m bench.garch [set ...]` scores `auto_mar` beside an AR(1)-GARCH(1,1) with t errors.

Both are fitted afresh at each origin. All sets but "oil" need JAXMAR_TEST_DATA.
"""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.univariate import SkewStudent, StudentsT
from scipy import stats

import jaxmar as jm
from jaxmar._utils.frames import frame_length
from jaxmar.batch import map_in_threads
from jaxmar.data.dataset import Dataset
from jaxmar.fitting.base import Request
from jaxmar.fitting.estimators.pool import PoolEstimator
from jaxmar.fitting.keys import key_data
from jaxmar.forecasting.combining import cut

STEPS, DRAWS = 12, 2000
_CRASH = np.log(0.75)
_FURTHEST = 3.0
Pasts = Iterator[tuple[pd.Series, int]]
"""Each series, with the number of its values that are known at an origin."""


def read(file: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["JAXMAR_TEST_DATA"]) / file, index_col=0, parse_dates=True)


def commodities(half: int) -> Pasts:
    """Every third month from 2001-12 to 2024-12. The design was settled on half 0 alone."""
    prices = read("commodities_monthly.csv")["1980":]
    for name in prices.columns[half::2]:
        yield from ((prices[name], count) for count in range(264, 541, 3))


def second_half(y: pd.Series, stride: int) -> Pasts:
    return ((y, count) for count in range(len(y) // 2, len(y) - STEPS + 1, stride))


SETS: dict[str, Callable[[], Pasts]] = {
    "commodities-design": lambda: commodities(0),
    "commodities-held-out": lambda: commodities(1),
    "oil": lambda: (x for _, y in jm.datasets.load_oil().items() for x in second_half(y, 2)),
    "bitcoin": lambda: second_half(read("btc_eth_daily.csv")["btc_usd"], 4),
    "hang-seng": lambda: second_half(read("hang_seng_monthly.csv")["close"], 1),
    "shiller": lambda: second_half(read("shiller_monthly.csv")["real_price"], 4),
}


def scores(
    log_density: float, level: float, paths: np.ndarray, y: pd.Series, count: int
) -> dict[str, float]:
    """`paths` are changes of the log price. A few GARCH fits explode, so all are clipped."""
    outcomes = np.log(y.to_numpy()[count : count + STEPS] / y.iloc[count - 1])
    ends = paths[:, -1].clip(-_FURTHEST, _FURTHEST)
    return {
        "log": log_density,
        "pit": level,
        "crps": stats.energy_distance(ends, outcomes[-1:]) ** 2 / 2,
        "pit12": np.mean(ends <= outcomes[-1]),
        "odds": np.mean(paths.min(axis=1) <= _CRASH),
        "crashed": float(outcomes.min() <= _CRASH),
    }


def of_auto_mar(y: pd.Series, count: int) -> dict[str, float]:
    """As a backtest runs it, by optimised code. It has no scores if it refuses the origin."""
    estimator = PoolEstimator(None, finds_seasons=True)
    data = Dataset.of(y.iloc[:count], None, None)
    length = frame_length(count)
    try:
        estimator.check(data)
        fit = estimator.fit(data, length, repeated=True)
        fit.require_usable()
    except ValueError:
        return {}
    law = fit.forecast(Request(key_data(count), STEPS, DRAWS, length))
    first = cut(law, 1, DRAWS)
    exact = first.log_score(y.iloc[count])[0], first.cdf(y.iloc[count])[0]
    return scores(*exact, np.log(np.maximum(law.paths / y.iloc[count - 1], 1e-9)), y, count)


def of_garch(y: pd.Series, count: int, rival: str) -> dict[str, float]:
    """Of log returns in per cent, the units that its optimiser is made for.

    "gjr" has leverage (Glosten, Jagannathan and Runkle 1993) and Hansen's skewed t errors.
    """
    logs = np.log(y.to_numpy())
    returns = 100 * np.diff(logs)
    model = arch_model(
        returns[: count - 1], mean="AR", lags=1, o=int(rival == "gjr"), rescale=False
    )
    law = model.distribution = (SkewStudent if rival == "gjr" else StudentsT)(seed=count)
    fit = model.fit(disp="off", show_warning=False)
    forecast = fit.forecast(horizon=STEPS, method="simulation", simulations=DRAWS)
    mean, variance = (x.to_numpy()[-1, :1] for x in (forecast.mean, forecast.variance))
    shapes = fit.params.to_numpy()[-law.num_params :]
    error = returns[count - 1] - mean
    log_density = law.loglikelihood(shapes, error, variance) + np.log(100) - logs[count]
    level = law.cdf(error / np.sqrt(variance), shapes).item()
    return scores(
        log_density, level, forecast.simulations.values[-1].cumsum(axis=1) / 100, y, count
    )


def scored(pasts: list[tuple[pd.Series, int]], rivals: tuple[str, ...]) -> pd.DataFrame:
    """A row for each origin."""
    table = pd.DataFrame(map_in_threads(lambda each: of_auto_mar(*each), pasts, "origins"))
    for rival in rivals:
        theirs = pd.DataFrame([of_garch(*each, rival) for each in pasts])
        table = table.join(theirs.add_prefix(f"{rival}_"))
    return table


def compare(name: str) -> pd.DataFrame:
    pasts = list(SETS[name]())
    dates = [y.index[count - 1] for y, count in pasts]
    risen = [y.iloc[count - 1] > 1.5 * y.iloc[count - 1 - STEPS] for y, count in pasts]
    return scored(pasts, ("garch",)).assign(origin=dates, risen=risen)


def row(name: str, table: pd.DataFrame) -> str:
    def both(share: Callable[[str], float]) -> str:
        return f"{share(''):.1%} ({share('garch_'):.1%})"

    def coverage(column: str) -> str:
        return both(lambda who: table[who + column].between(0.05, 0.95).mean())

    # Series move together, so the error comes from the mean gain at each date.
    gains = (table["log"] - table["garch_log"]).groupby(table["origin"]).mean()
    risen = table[table["risen"]]
    tail = both(lambda who: (risen[who + "pit"] < 0.05).mean()) if len(risen) else "-"
    cells = [name, len(table), f"{table['log'].mean():.4f} ({table['garch_log'].mean():.4f})"]
    cells += [f"{gains.mean():+.4f} ± {gains.sem():.4f}"]
    cells += [f"{table['crps'].mean():.4f} ({table['garch_crps'].mean():.4f})"]
    cells += [coverage("pit"), coverage("pit12"), f"{tail} of {len(risen)}"]
    return f"| {' | '.join(map(str, cells))} |"


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in SETS]:
        sys.exit(f"There is no set {unknown}. Choose from {list(SETS)}.")
    print("GARCH's figures are in brackets.")
    print(
        "| Set | Origins | Log score at 1 | Gain | CRPS of the log at 12 | Cover at 1 | "
        "Cover at 12 | Below the 5% quantile after a 50% rise |\n" + "| --- " * 8 + "|"
    )
    tables = {}
    for name in names:
        tables[name] = compare(name)
        print(row(name, tables[name]), flush=True)
    if len(halves := [tables[name] for name in tables if name.startswith("commodities")]) == 2:
        print(row("commodities", pd.concat(halves)))


if __name__ == "__main__":
    main(sys.argv[1:] or (list(SETS) if "JAXMAR_TEST_DATA" in os.environ else ["oil"]))
