"""`python -m bench.markets` scores `auto_mar` in seven markets, beside GARCH and GJR-GARCH.

It needs markets.csv in JAXMAR_TEST_DATA, with the columns market, series, date and price. The
design was settled on every second series of each market, from the first.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from bench.garch import STEPS, scored

_ORIGINS_IN_A_MARKET = 400
_BOOM, _BOOM_STEPS = 2.5, 24
_BINS = (0, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 1)
_RARE = 0.01
"""With fewer crashes than this, a Brier score says little."""


def origins() -> tuple[pd.DataFrame, list[tuple[pd.Series, int]]]:
    """Spread evenly over the second half of each series."""
    table = pd.read_csv(Path(os.environ["JAXMAR_TEST_DATA"]) / "markets.csv", parse_dates=["date"])
    rows, pasts = [], []
    for market, own in table.set_index("date").groupby("market"):
        series = own.groupby("series", sort=False)["price"]
        for number, (name, y) in enumerate(series):
            counts = np.linspace(len(y) // 2, len(y) - STEPS, _ORIGINS_IN_A_MARKET // len(series))
            for count in counts.astype(int).tolist():
                has_boomed = y.iloc[count - 1] > _BOOM * y.iloc[count - 1 - _BOOM_STEPS]
                rows.append((market, name, y.index[count - 1], bool(number % 2), has_boomed))
                pasts.append((y, count))
    return pd.DataFrame(rows, columns=["market", "series", "origin", "held_out", "boom"]), pasts


def row(name: str, table: pd.DataFrame) -> str:
    def gain(rival: str) -> str:
        # Series move together, so the error comes from the total gain at each date.
        gains = table["log"] - table[f"{rival}_log"]
        totals = (gains - gains.mean()).groupby(table["origin"]).sum()
        return f"{gains.mean():+.3f} ± {np.linalg.norm(totals) / len(table):.3f}"

    def ratios(score: pd.DataFrame) -> str:
        own, gjr, garch = score.mean()
        return f"{own / gjr:.3f} ({own / garch:.3f})"

    crashed = table["crashed"]
    odds = table[["odds", "gjr_odds", "garch_odds"]]
    brier = ratios(odds.sub(crashed, axis=0) ** 2) if crashed.mean() >= _RARE else "-"
    cover = [f"{table[column].between(0.05, 0.95).mean():.1%}" for column in ("pit", "pit12")]
    cells = [name, len(table), gain("gjr"), gain("garch").split()[0]]
    cells += [ratios(table[["crps", "gjr_crps", "garch_crps"]]), brier]
    cells += [
        f"{table['odds'].mean():.1%} ({table['gjr_odds'].mean():.1%})",
        f"{crashed.mean():.1%}",
    ]
    return f"| {' | '.join(map(str, [*cells, ', '.join(cover)]))} |"


def report(table: pd.DataFrame) -> None:
    header = (
        "| Series | Origins | Gain over GJR | Over GARCH | CRPS over GJR's (GARCH's) | "
        "Brier score, likewise | Mean odds (GJR's) | Crashes | Cover at 1, 12 |\n"
        + "| --- " * 9
        + "|"
    )
    print(f"auto_mar refused {table['log'].isna().sum()} origins.")
    parts = {"All series": table, "Held out": table[table["held_out"]]}
    for title, part in (parts | {"Design": table[~table["held_out"]]}).items():
        print(f"\n{title}\n\n{header}")
        groups = [*part.groupby("market"), ("all", part), ("after a boom", part[part["boom"]])]
        print(*(row(name.capitalize(), rows) for name, rows in groups), sep="\n")
    for column in ("odds", "gjr_odds", "garch_odds"):
        bins = table.groupby(pd.cut(table[column], _BINS, include_lowest=True), observed=True)
        reliability = bins.agg(
            origins=(column, "size"), odds=(column, "mean"), crashes=("crashed", "mean")
        )
        print(f"\n{reliability.round(3)}")


if __name__ == "__main__":
    labels, pasts = origins()
    report(labels.join(scored(pasts, ("garch", "gjr"))))
