import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from jaxmar.inference.coverage import coverage_tests
from tests.helpers import report

PROBABILITIES = np.array([0.05, 0.01])


def right_pits(step, count, coef, df, generator):
    """Of true forecasts of an AR(1), whose errors' law comes from a long simulation."""
    weights = coef ** np.arange(step)
    errors, long = (
        signal.lfilter(weights, 1, generator.standard_t(df, shape))[..., step:]
        for shape in (np.add(count, (0, step)), 4_000_000)
    )
    return np.searchsorted(np.sort(long), errors) / (len(long) + 1)


def rejections(pits, step, stride=1):
    dates = np.arange(pits.shape[1])[::stride]
    found = [
        coverage_tests(row[dates], dates, step, PROBABILITIES, k // 20)
        for k, row in enumerate(pits)
    ]
    pvalues = np.array(found)[..., [4, 6, 8]]
    return np.mean(pvalues <= 0.05, axis=0, where=~np.isnan(pvalues))


def test_the_statistics_are_the_textbook_ones():
    pits = np.random.default_rng(0).uniform(size=300)
    pits[[10, 11, 12]] = 0.01
    hits = pits < 0.05
    (test,) = coverage_tests(pits, np.arange(300), 1, np.array([0.05]), 0)

    def height(flags, probability=None):
        return stats.bernoulli.logpmf(flags, probability or flags.mean()).sum()

    before, after = hits[:-1], hits[1:]
    kupiec = 2 * (height(hits) - height(hits, 0.05))
    independence = 2 * (height(after[before]) + height(after[~before]) - height(after))
    assert (test.origins, test.expected, test.violations) == (300, 15, hits.sum())
    assert_allclose(test[3::2], [kupiec, independence, kupiec + independence])
    counts = np.arange(301)
    ratios = 2 * (
        stats.binom.logpmf(counts, 300, counts / 300) - stats.binom.logpmf(counts, 300, 0.05)
    )
    above, at_least = (
        stats.binom.pmf(counts, 300, 0.05)[ratios > kupiec + x].sum() for x in (1e-9, -1e-9)
    )
    assert above - 0.03 < test.kupiec_pvalue < at_least + 0.03


def test_overlap_is_no_fault_and_a_wrong_scale_is():
    pits = right_pits(6, (40, 300), 1.0, 5, np.random.default_rng(0))
    assert rejections(pits, 6).max() < 0.2
    too_narrow = stats.norm.cdf(1.8 * stats.norm.ppf(pits))
    assert rejections(too_narrow, 6)[0, 0] > 0.7


@pytest.mark.parametrize("dates", [np.union1d(np.arange(0, 120, 2), [61]), np.arange(6)])
def test_an_odd_gap_or_few_origins_do_not_hide_the_overlap(dates):
    pits = right_pits(12, (200, 120), 1.0, 200, np.random.default_rng(0))[:, dates]
    tests = [coverage_tests(row, dates, 12, np.array([0.05]), k)[0] for k, row in enumerate(pits)]
    rejected = sum(test.kupiec_pvalue <= 0.01 for test in tests)
    assert rejected <= stats.binom.ppf(0.99, len(tests), 0.01)


def test_one_run_of_violations_is_weak_evidence():
    (test,) = coverage_tests(np.array([0.01, 0.02, 0.03]), np.arange(3), 12, np.array([0.05]), 0)
    assert 0.005 < test.kupiec_pvalue < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "count", "coef", "df", "stride"),
    [
        (1, 200, 1.0, 4, 1),
        (6, 200, 1.0, 200, 1),
        (6, 200, 1.0, 3, 1),
        (6, 200, 0.6, 4, 1),
        (6, 400, 0.9, 6, 2),
        (6, 200, 0.0, 4, 1),
    ],
)
def test_true_models_are_rejected_at_the_nominal_rate(step, count, coef, df, stride):
    pits = right_pits(step, (1500, count), coef, df, np.random.default_rng(0))
    rates = rejections(pits, step, stride)
    report(f"step {step}, coefficient {coef}, df {df}", rates.round(3).tolist())
    assert ((rates >= 0.03) & (rates <= 0.07)).all()
