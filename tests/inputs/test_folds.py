import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    PredefinedSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
)

from tarp_gpu import open_plink
from tarp_gpu.inputs import make_folds, read_study
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.shards import Sharded
from tests.inputs.helpers import genotypes, strict

pytestmark = strict
rng = np.random.default_rng(0)
X = rng.normal(size=(30, 600))
y = rng.normal(size=30)
labels = np.arange(30) % 3


def held_out(X, y, cv=5, stratify=False, seed=7, **given):
    """The fold of each row of X, or -1."""
    study = read_study(X, y, **given)
    fold = np.full(study.n_given, -1)
    splits = make_folds(study, cv, stratify=stratify, seed=seed)[0]
    for k, (train, test) in enumerate(splits):
        assert sorted([*train, *test]) == list(range(len(study.rows)))
        fold[study.rows[test]] = k
    return fold


class Counted(Dense):
    columns_read = 0

    def read(self, columns):
        block = super().read(columns)
        self.columns_read += block.shape[1]
        return block


@pytest.mark.parametrize(
    ("splitter", "target", "options"),
    [
        (KFold(5, shuffle=True, random_state=7), y, {}),
        (KFold(5, shuffle=True, random_state=7), y.round(), {"sample_weight": np.ones(30)}),
        (KFold(5, shuffle=True, random_state=7), y, {"sample_weight": np.full(30, 0.1)}),
        (KFold(5), y, {"seed": None}),
        (StratifiedKFold(5, shuffle=True, random_state=7), labels, {"stratify": True}),
        (GroupKFold(5), y, {"groups": np.array(list("qwertyuiop") * 3)}),
        (StratifiedGroupKFold(5), labels, {"stratify": True, "groups": np.arange(30) // 2}),
    ],
)
def test_plain_data_gets_scikit_learn_s_folds(splitter, target, options):
    fold = held_out(X, target, **options)
    for k, (_, test) in enumerate(splitter.split(X, target, options.get("groups"))):
        assert_array_equal(np.flatnonzero(fold == k), test)


def test_zero_weights_are_dropped_rows():
    kept = np.arange(30) % 4 > 0
    fold = held_out(X, np.where(kept, y, np.nan), sample_weight=kept)
    assert_array_equal(fold[kept], held_out(X[kept], y[kept]))
    assert (fold[~kept] == -1).all()


FORMS = [np.asarray, sparse.csr_array, lambda X: da.from_array(X, (9, 250)), lambda X: 3 * X + 1e3]


@pytest.mark.parametrize("seed", range(8))
def test_copies_and_weights_give_the_same_folds_in_any_order_and_form(seed):
    rng = np.random.default_rng(seed)
    stratify = seed >= 4
    form = FORMS[seed % 4]
    matrix = np.zeros((30, 600))  # many rows differ only in columns that no probe meets
    matrix[:, [1, 3, 598]] = np.c_[np.arange(30) % 2, np.arange(30) // 2, rng.normal(size=30)]
    target = labels if stratify else y.round()
    counts = rng.integers(4, size=30)
    copies = rng.permutation(np.arange(30).repeat(counts))
    order = rng.permutation(30)
    repeated = held_out(form(matrix[copies]), target[copies], stratify=stratify)
    weighted = held_out(
        matrix[order], target[order], stratify=stratify, sample_weight=counts[order]
    )
    assert_array_equal(repeated, weighted[np.argsort(order)][copies])
    assert len(set(repeated)) == 5


def test_named_copies_get_the_folds_of_weights(named):
    counts = np.arange(40) % 3 + 1
    frame, response = named
    copies = frame.index.repeat(counts)
    repeated = held_out(frame.loc[copies], response.loc[copies])
    weighted = held_out(frame, response, sample_weight=counts)
    assert_array_equal(repeated, weighted.repeat(counts))


@pytest.mark.parametrize(("target", "most"), [(y, 16), (labels, 32)])
def test_looking_for_copies_reads_next_to_nothing(target, most):
    source = Counted(X)
    held_out(source, target)
    assert source.columns_read <= most


def test_samples_that_agree_by_chance_are_not_copies():
    few = np.random.default_rng(0).integers(2, size=(200, 4))
    fold = held_out(few[:, :3], few[:, 3])
    assert_array_equal(np.bincount(fold), 40)


LINES = np.random.default_rng(1).permutation(np.arange(20).repeat(3))  # the line of each plot
YIELDS = np.random.default_rng(2).normal(size=60)


def calls_of_plots(p, density=0.4):
    return np.random.default_rng(3).binomial(2, density, (20, p))[LINES].astype(float)


def assert_lines_are_whole(fold):
    assert len(set(zip(LINES, fold, strict=True))) == 20
    assert len(set(fold)) == 5


@pytest.mark.parametrize("p", [60, 600, 9000])
@pytest.mark.parametrize("form", FORMS)
def test_identical_rows_of_a_wide_x_share_a_fold(form, p):
    calls = calls_of_plots(p)
    calls[LINES < 7, ::9] = np.nan
    assert_lines_are_whole(held_out(form(calls), YIELDS, missing="mean"))


@pytest.mark.parametrize(
    ("target", "options"),
    [
        (YIELDS, {"seed": None}),
        (YIELDS, {"groups": np.arange(60)}),
        (YIELDS, {"covariates": YIELDS[::-1, None], "sample_weight": np.linspace(1, 2, 60)}),
        (YIELDS > 0, {"stratify": True}),
    ],
)
def test_identical_rows_share_a_fold_whatever_else_differs(target, options):
    plots = pd.DataFrame(calls_of_plots(200), [f"plot{i}" for i in range(60)])
    assert_lines_are_whole(held_out(plots, target, **options))


def test_shards_are_compared_where_they_are(monkeypatch):
    monkeypatch.setattr(Sharded, "read", lambda *_: pytest.fail("X was fetched"))
    assert_lines_are_whole(held_out(da.from_array(calls_of_plots(200), (60, 14)), YIELDS))


def test_identical_packed_rows_share_a_fold(tmp_path):
    from bed_reader import to_bed

    calls = calls_of_plots(300)
    calls[LINES < 7, ::9] = np.nan
    to_bed(tmp_path / "plots.bed", calls)
    assert_lines_are_whole(held_out(open_plink(tmp_path / "plots"), YIELDS))


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_lines_are_found_where_a_sample_of_the_columns_is_nearly_empty(form):
    assert_lines_are_whole(held_out(form(calls_of_plots(60_000, density=2e-4)), YIELDS))


def test_finding_lines_reads_a_small_part_of_a_genome():
    source = Counted(calls_of_plots(50_000))
    assert_lines_are_whole(held_out(source, YIELDS))
    assert source.columns_read < 5000


@pytest.mark.parametrize(
    "matrix",
    [
        X[LINES, :8],  # doses, each tried three times
        np.eye(100)[LINES],  # one factor
        X[LINES % 3],  # three kinds of sample
        np.c_[calls_of_plots(300), np.arange(60)],  # no two are quite the same
        np.r_[np.zeros((35, 600)), X[:25]],  # most rows are empty
    ],
)
def test_rows_that_are_not_repeats_of_a_line_keep_their_folds(matrix):
    assert_array_equal(held_out(matrix, YIELDS), held_out(YIELDS[:, None], YIELDS))


def test_groups_that_cross_all_lines_are_kept():
    environments = np.empty(60)
    environments[np.argsort(LINES)] = np.arange(60) % 3
    fold = held_out(calls_of_plots(200), YIELDS, groups=environments)
    assert len(set(zip(environments, fold, strict=True))) == len(set(fold)) == 3


def test_a_splitter_that_parts_identical_rows_draws_a_warning():
    with pytest.warns(UserWarning, match="identical rows of X on both sides"):
        held_out(calls_of_plots(200), YIELDS, cv=KFold(3))
    held_out(calls_of_plots(200), YIELDS, cv=GroupKFold(3), groups=LINES)


def test_rows_that_share_a_name_share_a_fold():
    frame = pd.DataFrame(X, [f"s{i % 10}" for i in range(30)])
    for options in ({}, {"seed": None}, {"groups": np.arange(30)}):
        fold = held_out(frame, y, **options).reshape(3, 10)
        assert (fold == fold[0]).all()
        assert len(set(fold[0])) == 5
    with pytest.warns(UserWarning, match="rows of one sample on both sides.*'s0'"):
        held_out(frame, y, cv=KFold(3))


@pytest.mark.parametrize("index", [np.arange(30) % 10, [f"kind{i % 6}" for i in range(30)]])
def test_row_numbers_and_class_names_are_not_sample_names(index):
    expected = held_out(X, np.arange(30) % 6, stratify=True)
    assert_array_equal(held_out(pd.DataFrame(X, index), np.arange(30) % 6, stratify=True), expected)


def test_a_class_in_two_groups_is_always_trained_on():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        groups = np.r_[np.arange(12), rng.integers(12, size=18)]
        target = np.where(groups < 4, groups // 2 + 1, 0)
        fold = held_out(X[:, :2], target, cv=2 + seed % 2, stratify=True, groups=groups)
        assert all(len(set(fold[target == label])) > 1 for label in range(3))
        assert all(len(set(fold[groups == group])) == 1 for group in range(12))


@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
def test_folds_that_lack_their_class_are_named(cv):
    with pytest.warns(UserWarning, match=r"3 of the 3 folds.*lack: '0', '1', '2'"):
        held_out(X, labels, cv, stratify=True, groups=labels)


@pytest.mark.parametrize("weights", [None, np.arange(30) % 4, np.linspace(0.5, 2, 30)])
@pytest.mark.parametrize("cv", [4, KFold(3)])
def test_each_trait_gets_the_folds_and_weights_that_it_would_alone(cv, weights):
    Y = np.c_[y, np.where(labels == 0, np.nan, y), y**2]
    study = read_study(X, Y, traits=True, sample_weight=weights)
    folds = make_folds(study, cv, seed=7)
    assert folds[0] is folds[2]
    rows = np.flatnonzero(labels > 0)
    alone = read_study(X[rows], y[rows], sample_weight=None if weights is None else weights[rows])
    splits_alone = make_folds(alone, cv, seed=7)[0]
    for split, split_alone in zip(folds[1], splits_alone, strict=True):
        rows_in_x = study.rows[np.concatenate(split)]
        rows_alone = alone.rows[np.concatenate(split_alone)]
        assert_array_equal(rows_in_x, rows[rows_alone])
    assert_array_equal(study.weights_of(1)[study.measured(1)], alone.weights_of(0))


def test_listed_splits_refer_to_the_rows_of_x():
    splitter = PredefinedSplit(labels)
    kept = np.arange(30) > 6
    masks = [(labels != k, labels == k) for k in range(3)]
    for cv in (splitter, splitter.split(), masks):
        assert_array_equal(held_out(X, y, cv, sample_weight=kept), np.where(kept, labels, -1))
    with pytest.raises(ValueError, match="rows of X, which has 30"):
        held_out(X, y, [([0, 1], [30])])


def test_splits_of_the_phenotyped_samples_alone_are_understood(tmp_path):
    g, _ = genotypes(tmp_path, ["f"] * 30, [f"s{i}" for i in range(30)])
    for cv in (PredefinedSplit(labels), PredefinedSplit(labels[3:])):
        with pytest.warns(UserWarning, match="Using 27 of 30"):
            assert_array_equal(held_out(g, np.r_[[np.nan] * 3, y[3:]], cv)[3:], labels[3:])


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_a_row_without_a_group_is_named(gap):
    with pytest.raises(ValueError, match=r"groups contains a missing value.*row 29"):
        held_out(X, y, groups=[*"abc" * 9, "a", "b", gap])
