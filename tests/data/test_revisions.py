import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

from jaxmar.data.dataset import Dataset

DATES = pd.date_range("2000-01-01", periods=40, freq="MS")
Y = pd.Series(np.arange(40.0) ** 1.5 + 1, DATES, name="price")
INDEXES = [DATES, DATES.to_period(), pd.Index(range(1980, 2020)), DATES.strftime("%d.%m.%Y")]


def sample(y, exog=None, **options):
    return Dataset.of(y, exog, None, several=y.ndim == 2, **options)


@given(st.sampled_from(INDEXES), st.integers(0, 30), st.integers(31, 40))
def test_any_overlap_gives_the_same_series(index, start, stop):
    y = Y.set_axis(index)
    longer = sample(y.iloc[5:30]).extended(y.iloc[start:stop], None)
    assert_series_equal(longer.y, y.iloc[5:stop], check_freq=False)
    assert not longer.revisions


def test_a_plain_array_overlaps_if_it_starts_with_the_whole_sample():
    assert sample(Y[:30]).extended(Y.to_numpy(), None).y.equals(Y)
    for revised in (Y.mask(Y.iloc[9] == Y, 7.0), Y / 2):
        longer = sample(Y[:30]).extended(revised.to_numpy(), None)
        assert longer.y.equals(revised)
        assert "were revised" in longer.revisions[0]
    assert len(sample(Y[:30]).extended(np.sin(Y.to_numpy()), None).y) == 70


def test_gaps_in_new_values_are_treated_as_the_old_were():
    fresh = Y.mask(Y.index == DATES[30])
    assert sample(Y[:30], missing="drop").extended(fresh, None).y.equals(fresh.dropna())
    longer = sample(Y[:30], missing="interpolate").extended(fresh, None)
    assert (longer.y.iloc[30], list(longer.filled)) == (Y.iloc[[29, 31]].mean(), [30])


def test_revised_values_are_used_and_named():
    fresh = Y.mask(Y.index == DATES[28], 1.0).mask(Y.index == DATES[20])
    longer = sample(Y[:30], log=True).extended(fresh[10:], None)
    assert_series_equal(longer.y, fresh.fillna(Y), check_freq=False)
    assert longer.values[28] == 0
    (warning,) = longer.revisions
    assert f"of 2002-05-01, from {Y.iloc[28]:g} to 1." in warning
    assert not longer.extended([5.0], None).revisions


def test_a_rebased_part_warns_of_a_false_jump():
    assert "false jump" in sample(Y[:30]).extended(Y[20:] / 2, None).revisions[1]
    assert len(sample(Y[:30]).extended(Y / 2, None).revisions) == 1


def test_a_download_with_nothing_new_says_so():
    assert "nothing after 2002-06-01" in sample(Y[:30]).extended(Y[:30], None).revisions[0]


def test_series_and_regressors_are_revised_by_name():
    y = pd.DataFrame({"a": Y, "b": np.sqrt(Y)})
    x = np.log(Y).to_frame("x")
    fresh_x = x.mask(x == x.iloc[25], 0.0)
    longer = sample(y[:30], x[:30]).extended(y[["b", "a"]][20:], fresh_x)
    assert_frame_equal(longer.y, y, check_freq=False)
    assert_frame_equal(longer.exog, fresh_x, check_freq=False)
    assert "Old values of exog were revised at 2002-02-01" in longer.revisions[0]


def test_an_interpolated_value_becomes_real():
    data = sample(Y[:30].mask(Y.index[:30] == DATES[28]), missing="interpolate")
    assert (len(data.filled), len(data.extended(Y[25:], None).filled)) == (1, 0)


@pytest.mark.parametrize(
    ("fresh", "message"),
    [
        (Y.tz_localize("UTC"), "time zone"),
        (Y[:20], "no row for 2002-06-01"),
        (Y.shift(3, "D"), "has dates that it lacks: 2000-01-04"),
    ],
)
def test_other_dates_are_refused(fresh, message):
    with pytest.raises(ValueError, match=message):
        sample(Y[:30]).extended(fresh, None)
