"""Series that come with jaxmar."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_oil"]


def load_oil() -> pd.DataFrame:
    """Monthly spot prices of Brent and WTI crude oil in US dollars a barrel, 1987-05 to 2020-01.

    The figures are those of the US Energy Information Administration, and in the public domain.
    They were taken from the package `arch`. Each is dated at the start of its month.
    """
    with files(__name__).joinpath("oil.csv").open() as file:
        return pd.read_csv(file, index_col="month", parse_dates=True).asfreq("MS")
