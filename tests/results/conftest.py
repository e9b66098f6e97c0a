import pytest

import jaxmar as jm


@pytest.fixture(scope="session")
def brent():
    return jm.datasets.load_oil()["Brent"]


@pytest.fixture(scope="session")
def brent_fit(brent):
    with pytest.warns(jm.FitWarning, match="volatility seems to change"):
        return jm.fit_mar(brent, 1, 1, detrend=1)
