import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxmar.data.dataset import Dataset
from jaxmar.data.tendencies import Tendencies


def tendencies(moves, freq):
    y = pd.Series(np.cumsum(moves), pd.date_range("2000", periods=len(moves), freq=freq))
    return Tendencies.of(Dataset.of(y, None, None), finds_seasons=True)


@pytest.mark.parametrize("nobs", [78, 120, 123, 126])
def test_the_drift_does_not_depend_on_where_in_its_cycle_the_sample_ends(nobs):
    season = np.diff(0.2 * np.cos(2 * np.pi * np.arange(nobs + 1) / 12))
    moves = 0.004 + 0.005 * np.random.default_rng(0).normal(size=nobs)
    assert_allclose(tendencies(moves + season, "MS").drift, moves[1:].mean(), rtol=0.05)


def test_a_season_of_one_week_in_the_year_is_not_taken_for_outliers():
    dates = pd.date_range("2000", periods=520, freq="W")
    weeks = Dataset.of(pd.Series(np.arange(520.0), dates), None, None, seasonal=True).season
    spikes = 0.5 * (weeks.seasons(520) == 30)
    moves = np.diff(spikes, prepend=0) + 0.02 * np.random.default_rng(0).normal(size=520)
    means = tendencies(moves, "W").season.means
    assert_allclose([means.min(), means.max()], [-0.5, 0.5], atol=0.1)


@pytest.mark.parametrize(("nobs", "freq"), [(72, "MS"), (240, "MS"), (300, "W")])
def test_heavy_tailed_moves_seldom_show_seasons(nobs, freq):
    samples = np.random.default_rng(0).standard_t(3, (200, nobs))
    assert np.mean([tendencies(moves, freq).season is not None for moves in samples]) <= 0.04
