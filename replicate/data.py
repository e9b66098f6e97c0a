"""The series of the applications, from the folder that `--data` names."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmar as jm
from replicate.run import Run


class NoData(Exception):
    """Its message says which file is wanted."""


class UnusableData(NoData):
    """The file is there, but is not what the paper needs."""


class Source(NamedTuple):
    file: str
    columns: tuple[str, ...]
    period: str
    """Of pandas: "D", "M" or "Q". The last value of a period stands for it."""
    first: str
    last: str

    def read(self, run: Run) -> pd.DataFrame:
        if run.data is None:
            raise NoData(f"this needs {self.file}. Name its folder with --data FOLDER.")
        if not (path := run.data / self.file).is_file():
            raise NoData(f"there is no {self.file} in {run.data}.")
        try:
            table = jm.read_series(path, list(self.columns))
        except (ValueError, OSError) as error:
            raise UnusableData(f"{path} cannot be read. {error}") from error
        if isinstance(dates := table.index, pd.PeriodIndex):
            dates = dates.to_timestamp()
        if not isinstance(dates, pd.DatetimeIndex):
            raise UnusableData(f"{path} has no column of dates.")
        table = table.groupby(dates.tz_localize(None).to_period(self.period)).last()
        table = table.reindex(pd.period_range(self.first, self.last, freq=self.period))
        if len(gaps := table.index[~np.isfinite(table).all(axis=1)]):
            raise UnusableData(
                f"{path} must cover {self.first} to {self.last}, but has no value for {gaps[0]}."
            )
        return table.to_timestamp()


CRYPTO = Source("btc_eth_daily.csv", ("btc_usd", "eth_usd"), "D", "2021-07-21", "2022-04-03")
# It starts a quarter before the paper's sample, which is of differences.
FISCAL = Source(
    "us_fiscal_quarterly.csv",
    ("log_gdp", "log_gov_spending", "log_tax_revenue"),
    "Q",
    "1954Q4",
    "2000Q4",
)
RATES = Source("term_spread_quarterly.csv", ("d_r3m", "spread_10y_3m"), "Q", "1970Q1", "1998Q4")
_STOCKS = "fz_stocks_monthly.csv"
PRICES = {
    "Boeing": Source(_STOCKS, ("Boeing",), "M", "1962-02", "2012-12"),
    "Exxon": Source(_STOCKS, ("Exxon",), "M", "1970-02", "2017-06"),
    "Coca-Cola": Source(_STOCKS, ("Coca-Cola",), "M", "1978-01", "2017-06"),
    "Walmart": Source(_STOCKS, ("Walmart",), "M", "1979-09", "2017-06"),
    "Hang Seng": Source("hang_seng_monthly.csv", ("close",), "M", "1986-12", "2017-04"),
    "Shiller P/E": Source("shiller_monthly.csv", ("cape",), "Q", "1881Q1", "2017Q2"),
}
