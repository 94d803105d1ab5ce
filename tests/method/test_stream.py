"""The laws of the draws, and that the stream never changes."""

import numpy as np
import pytest
from scipy import stats

from tarp_gpu import TARPRegressor
from tarp_gpu.backends import stream
from tests import oracle

ALPHA = 1e-4  # the level of every statistical test


def draws(q, count, seed=0):
    """(replicates, columns) booleans. `count` is a multiple of 32."""
    keys = stream.keys(seed, stream.Purpose.SCREEN, count // 32)
    words = stream.inclusion_bits(keys, np.arange(len(q)), q, count)
    shifts = np.arange(32, dtype=np.uint32)[:, None]
    bits = (words[:, None] >> shifts) & 1  # (groups, 32, columns)
    return bits.reshape(count, -1) > 0


def entries(count, m, p, threshold, seed=0):
    """(replicates, columns, rows of R)."""
    signs = []
    for key in stream.keys(seed, stream.Purpose.PROJECT, count):
        column_keys = stream.child(key, np.arange(p))
        signs.append(stream.signs(column_keys, m, threshold))
    return np.array(signs)


def independent(a, b):
    table = stats.contingency.crosstab(a.ravel(), b.ravel()).count
    return stats.chi2_contingency(table).pvalue > ALPHA


def independent_at_lag(values, axis, lag):
    values = np.moveaxis(values, axis, 0)
    return independent(values[:-lag], values[lag:])


def test_the_hash_gives_the_published_splitmix64_outputs():
    assert stream.child(np.uint64(1234567), np.arange(3)).tolist() == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]


@pytest.mark.parametrize("projection", ["rp", "very_sparse"])
@pytest.mark.parametrize("seed", [0, 2**64 - 1])
def test_a_model_follows_the_documented_stream(small, projection, seed):
    X, y, _, _ = small
    model = TARPRegressor(projection, dimension=(5, 14), n_replicates=40, random_state=seed)
    q = model.fit(X[:, :80], y).inclusion_probabilities_
    for index in (0, 7, 31, 39):
        m = 5 + int(10 * oracle.unit(oracle.key(seed, 0, index)))
        if projection == "rp":
            psi = 0.1 + 0.3 * oracle.unit(oracle.key(seed, 1, index))
            gain = (2 * psi) ** -0.5
        else:
            psi = 1 / (2 * m)
            gain = 1
        columns = [j for j in range(80) if oracle.screening_uniform(seed, index, j) < q[j]]
        signs = [[oracle.sign(seed, index, i, j, psi) for j in columns] for i in range(m)]
        replicate = model.replicate(index)
        assert replicate.columns.tolist() == columns
        np.testing.assert_allclose(replicate.projection, gain * np.array(signs), rtol=1e-14)


@pytest.mark.parametrize("q", [1e-4, 0.004, 0.03, 0.3, 0.95])
def test_each_replicate_keeps_a_column_with_probability_q(q):
    hits = draws(np.full(100_000, q), 64).sum(axis=1)
    assert stats.binomtest(int(hits.sum()), 6_400_000, q).pvalue > ALPHA
    z = (hits - 100_000 * q) / np.sqrt(100_000 * q * (1 - q))
    assert ALPHA < stats.chi2.sf(z @ z, 64) < 1 - ALPHA


@pytest.mark.parametrize("q", [0.02, 0.5])
def test_the_count_within_a_group_is_binomial(q):
    counts = draws(np.full(100_000, q), 32).sum(axis=0)
    low, high = stats.binom.ppf([1e-3, 1 - 1e-3], 32, q).astype(int)
    # The first and last bins take in the tails.
    cumulative = stats.binom.cdf(np.arange(low, high), 32, q)
    expected = np.diff([0, *cumulative, 1]) * 100_000
    observed = np.bincount(counts.clip(low, high) - low)
    assert stats.chisquare(observed, expected).pvalue > ALPHA


@pytest.mark.parametrize(
    ("axis", "lag"), [(0, 1), (0, 2), (0, 16), (0, 32), (1, 1), (1, 2), (1, 1024)]
)
def test_inclusion_is_independent_across_replicates_and_columns(axis, lag):
    assert independent_at_lag(draws(np.full(10_000, 0.1), 64), axis, lag)


def test_certain_draws_are_certain_and_a_smaller_q_keeps_a_subset():
    assert draws(np.ones(5000), 32).all()
    assert not draws(np.zeros(5000), 32).any()
    q = np.random.default_rng(0).random(5000)
    assert (draws(q**3, 64) <= draws(q, 64)).all()


@pytest.mark.parametrize("psi", [1 / 600, 0.1, 0.4])
def test_entries_follow_the_three_point_law_in_every_row(psi):
    signs = entries(count=40, m=9, p=10_000, threshold=round(psi * 2**16))
    expected = np.array([psi, 1 - 2 * psi, psi]) * 400_000
    for row in range(9):
        observed = np.bincount(signs[:, :, row].ravel() + 1)
        assert stats.chisquare(observed, expected).pvalue > ALPHA


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("lag", [1, 2, 3, 4, 8])
def test_entries_are_independent_across_replicates_columns_and_rows(axis, lag):
    assert independent_at_lag(entries(count=24, m=24, p=1000, threshold=2**14), axis, lag)


def test_seeds_and_purposes_are_independent():
    q = np.full(5000, 0.3)
    assert independent(
        entries(count=8, m=16, p=2000, threshold=2**14, seed=1),
        entries(count=8, m=16, p=2000, threshold=2**14, seed=2),
    )
    assert independent(draws(q, 32, seed=1), draws(q, 32, seed=2))
    first_rows = entries(count=32, m=1, p=5000, threshold=2**14)[:, :, 0]
    assert independent(draws(q, 32), first_rows)


def test_m_and_psi_are_uniform_on_their_default_ranges(small):
    X, y, _, _ = small
    model = TARPRegressor(n_replicates=1500, calibration_cv=None, random_state=0).fit(X, y)
    matrices = [model.replicate(index).projection for index in range(1500)]
    m = np.array([len(R) for R in matrices])
    gains = np.array([np.abs(R).max() for R in matrices])
    psi = 0.5 / gains**2
    assert (m.min(), m.max()) == (12, 37)  # ceil(2 ln 300) and floor(3 x 50 / 4)
    assert stats.chisquare(np.bincount(m)[12:]).pvalue > ALPHA
    assert stats.kstest(psi, stats.uniform(0.1, 0.3).cdf).pvalue > ALPHA
    assert stats.pearsonr(m, psi).pvalue > ALPHA
