"""A big job's solver, its race and its last resorts, on jobs small enough for the oracle."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import tarp_gpu
from tarp_gpu import TARPRegressorCV
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.native.backend import NativeBackend
from tarp_gpu.datasets import make_scheme
from tarp_gpu.method import constants
from tarp_gpu.method.sweep.solvers import choosing, conjugate_gradients, traces
from tarp_gpu.method.sweep.solvers.designs import Design
from tarp_gpu.method.sweep.solvers.systems import systems_of
from tarp_gpu.runtime.memory import sweep as memory
from tarp_gpu.runtime.progress import Meter
from tests.method.sweep import oracle
from tests.method.sweep.cases import CASES, batch_of, expected_for, fit_model, fit_oracle, simulate

pytestmark = pytest.mark.filterwarnings("ignore::tarp_gpu.estimators.remarks.NewDataWarning")

AGREEMENT = 1e-3  # in sds of y, in probability, or in log hazard


@pytest.fixture
def iterating(monkeypatch):
    """Every job is big, and has all the steps that it needs. Gives a setter of constants."""

    def set_constants(**values):
        for name, value in values.items():
            monkeypatch.setattr(constants, name, value)

    set_constants(SMALLEST_ITERATED_ORDER=0, ITERATED_ORDER_PER_RESPONSE=0, STEP_SLOWNESS=1e-6)
    return set_constants


@pytest.fixture
def factorised(monkeypatch):
    """The penalties of each call to the Cholesky solver, other than the paper's cell's."""
    calls = []
    factorise = choosing._factorised

    def spy(batch, design, penalties):
        calls.append(penalties)
        return factorise(batch, design, penalties)

    monkeypatch.setattr(choosing, "_factorised", spy)
    return calls


def assert_agrees(model, case, expected):
    new = {"covariates": case.new_covariates}
    if case.has_times:
        actual = model.predict(case.X_new, **new)
        assert_allclose(actual, expected.predict(case.X_new, **new), rtol=0, atol=AGREEMENT)
    elif case.has_classes:
        actual = model.predict_proba(case.X_new, **new)
        assert_allclose(actual, expected.predict_proba(case.X_new, **new), atol=AGREEMENT)
    else:
        actual = model.predict_interval(case.X_new, 0.627, **new)
        ends = expected.predict_interval(case.X_new, 0.627, case.new_covariates)
        assert_allclose(actual, ends, rtol=0, atol=AGREEMENT * case.y.std())
    assert_allclose(model.weights_, expected.weights, atol=0.01)  # h magnifies a loss's error
    solved = ~model.cv_results_["dropped"]
    scores = model.cv_results_["mean_test_score"]
    assert_allclose(scores[solved], expected.fold_scores.mean(axis=1)[solved], rtol=0.01)


@pytest.mark.parametrize("name", CASES)
def test_conjugate_gradients_give_the_oracles_model(iterating, factorised, name):
    iterating(RACE_MARGIN=np.inf)
    case = CASES[name]()
    if name == "a_penalty_below_its_floor":
        # Its new rows are 3,000 sds from the line on which two columns lie, and magnify any error.
        case = replace(case, X_new=case.X[:7])
    assert_agrees(fit_model(case), case, expected_for(name))
    assert not factorised


def spectra(n=80, p=200):
    """Smooth curves, whose singular values fall through four powers of ten."""
    case = simulate(n=n, p=p, effects=1, noise=1)
    rng = np.random.default_rng(0)
    peaks = np.exp(-((np.linspace(0, 1, p) - np.linspace(0, 1, 25)[:, None]) ** 2) / 0.006)
    amounts = rng.random((n + len(case.X_new), 25))
    X = amounts @ peaks + 2e-4 * rng.normal(size=(len(amounts), p))
    return replace(case, X=X[:n], y=amounts[:n, 12] + 0.002 * rng.normal(size=n), X_new=X[n:])


@pytest.mark.parametrize("p", [40, 200])
def test_the_solvers_agree_on_collinear_spectra(iterating, factorised, p):
    case = spectra(p=p)
    expected = fit_oracle(case)
    assert expected.weights[np.array(penalties_of_cells()) <= 1e-5].sum() > 0.9
    assert_agrees(fit_model(case), case, expected)
    assert not factorised


def penalties_of_cells():
    return [penalty for kind in oracle.KINDS for penalty in kind.penalties]


@pytest.mark.parametrize("working_memory", [1024, 0.2])
def test_it_needs_no_matrix_of_rows_by_rows(iterating, monkeypatch, working_memory):
    """With as many probes as rows, the leading kind's trace is exact."""
    iterating(LARGEST_GRAM=1, TRACE_PROBES=60)
    for backend in (NumpyBackend, NativeBackend):
        monkeypatch.setattr(backend, "list_gram", None)
    name = "whole_weights_and_covariates"
    case = CASES[name]()
    with sklearn.config_context(working_memory=working_memory):
        assert_agrees(fit_model(case), case, expected_for(name))


@pytest.mark.parametrize("linkage", [0, 0.3, 2])
def test_the_estimated_trace_is_near_the_exact_one(iterating, monkeypatch, linkage):
    ratios = []

    def compare(batch, systems, design):
        exact = from_gram(batch, systems, design)
        ratios.append(traces._estimated(systems, design) / exact)
        return exact

    from_gram = traces._from_gram
    monkeypatch.setattr(traces, "_from_gram", compare)
    fit_model(simulate(n=250, p=400, effects=5, noise=1, linkage=linkage, covariates=2))
    assert_allclose(ratios[0], 1, atol=0.1)


def overfitted():
    """As many columns as a fold has rows, where small penalties do very badly."""
    return simulate(n=240, p=180, effects=40, noise=1)


@pytest.mark.parametrize("combine", ["stack", "best"])
def test_the_race_drops_the_oracles_cells_and_says_so(iterating, tmp_path, combine):
    case = replace(overfitted(), parameters={"combine": combine})
    expected = fit_oracle(case)
    model = fit_model(case)
    model.save(tmp_path / "model.tarp")
    results = tarp_gpu.load(tmp_path / "model.tarp").cv_results_

    dropped = oracle.dropped_cells(expected.family, expected.held_out)
    assert dropped.sum() >= 13
    assert_array_equal(results["dropped"], dropped)
    assert_agrees(model, case, expected)
    assert not model.weights_[dropped].any()
    assert expected.weights[dropped].sum() < 1e-6
    assert results["rank_test_score"][dropped].min() > results["rank_test_score"][~dropped].max()
    cells = np.flatnonzero(dropped & ~np.isin(oracle.KIND_OF_CELL, ["damped", "paper"]))
    assert_allclose(results["mean_test_score"][cells], results["mean_test_score"][cells + 1])


@pytest.mark.parametrize(
    ("name", "loses"),
    [("wide_with_few_effects", True), ("more_replicates_than_a_fold_takes", False)],
)
def test_the_papers_cell_is_tried_on_one_fold(name, loses):
    results = fit_model(CASES[name]()).cv_results_
    assert results["dropped"][-1] == loses
    assert (results["split1_test_score"][-1] == results["split0_test_score"][-1]) == loses


@pytest.mark.parametrize("p", [40, 200])
def test_what_does_not_converge_is_factorised(iterating, factorised, p):
    iterating(MOST_STEPS=25)
    case = spectra(p=p)
    assert_agrees(fit_model(case), case, fit_oracle(case))
    assert factorised
    assert max(map(max, factorised)) < 1  # the large penalties did converge


def test_without_room_to_factorise_it_warns_and_leaves_those_cells_out(iterating, monkeypatch):
    iterating(MOST_STEPS=25, STEPS_FOR_AN_EXACT_TRACE=0)
    monkeypatch.setattr(memory, "_FACTORISING_SHARE", 0)
    case = spectra()
    with pytest.warns(ConvergenceWarning, match="did not converge for the penalty .* left out"):
        model = fit_model(case)

    dropped = model.cv_results_["dropped"]
    assert dropped[0]
    assert not model.weights_[dropped].any()
    ridge = (oracle.KIND_OF_CELL == "ridge") & ~dropped
    expected = fit_oracle(case).fold_scores.mean(axis=1)
    assert_allclose(model.cv_results_["mean_test_score"][ridge], expected[ridge], rtol=1e-3)

    iterating(MOST_STEPS=20, RESIDUAL_TOLERANCE=0)
    with pytest.raises(np.linalg.LinAlgError, match="not converge"):
        fit_model(case)


def test_traits_that_iterate_together_are_each_their_own_fit(iterating):
    case = overfitted()
    traits = np.column_stack([case.y, case.X[:, :50].sum(axis=1), np.ones(240)])
    together = fit_model(replace(case, y=traits)).predict(case.X_new)
    for y, predictions in zip(traits.T, together.T, strict=True):
        alone = fit_model(replace(case, y=y)).predict(case.X_new)
        assert_allclose(predictions, alone, rtol=1e-12, atol=1e-4 * y.std())


@pytest.mark.parametrize("dtype", ["float64", "uint8"])
def test_a_job_that_is_really_big_iterates_and_threads_change_no_bit(
    monkeypatch, factorised, dtype
):
    X, y, _ = make_scheme(2, 760, 4500, random_state=0)
    X = (10 * X + 60).clip(0, 120).astype(dtype)
    fits = [TARPRegressorCV(n_jobs=n, random_state=0).fit(X[:720], y[:720]) for n in (1, 3)]
    assert_array_equal(fits[0].coef_, fits[1].coef_)
    assert len(factorised) < 2 * 6 * 3  # a few short lists, of the 16 that each fold solves

    monkeypatch.setattr(constants, "SMALLEST_ITERATED_ORDER", 721)
    direct = TARPRegressorCV(random_state=0).fit(X[:720], y[:720])
    assert_allclose(fits[0].predict(X[720:]), direct.predict(X[720:]), atol=AGREEMENT * y.std())


@pytest.mark.parametrize("seed", range(10))
def test_each_yielded_solution_has_a_small_true_residual(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 40)
    roots = rng.normal(size=(n, rng.integers(1, 60))) * rng.lognormal(size=(n, 1))
    y = rng.normal(size=(3, n)) * [[1], [1e6], [0]]
    batch = batch_of(roots, y, splits=[(np.arange(1, n), np.arange(1))])
    systems = systems_of(batch, slice(0, 2), is_shared=True)
    design = Design(iterates=True, grams=(roots @ roots.T)[None])
    penalties = np.array([1e6, 1, 1e-4])

    solved = conjugate_gradients.solve(systems, design, penalties, 5000, Meter.unseen())
    for penalty, solutions in zip(penalties, solved, strict=True):
        for trained, u in zip([np.ones(n), np.arange(n) > 0], solutions, strict=True):
            centring = np.diag(trained) - np.outer(trained, trained) / trained.sum()
            sides = y / y.std(axis=1, ddof=1, keepdims=True).clip(1e-9) @ centring
            residuals = u @ centring @ roots @ roots.T @ centring + penalty * u - sides
            allowed = 1.01 * constants.RESIDUAL_TOLERANCE * np.linalg.norm(sides, axis=1)
            assert (np.linalg.norm(residuals, axis=1) <= allowed).all()


@pytest.mark.parametrize("changes", [{}, {"LARGEST_GRAM": 1}], ids=["gram", "passes"])
def test_every_kind_of_x_gives_one_model_from_a_draw(iterating, changes):
    iterating(FEWEST_DRAWN_COLUMNS=100, DRAWN_COLUMNS_PER_ROW=1, **changes)
    rng = np.random.default_rng(0)
    X = rng.poisson(0.5, size=(40, 900))
    y = X[:, :4].sum(axis=1) + rng.normal(size=40)
    model = TARPRegressorCV(cv=2, random_state=0)
    expected = model.fit(X, y).predict(X)

    shards = da.from_array(X.astype(np.float32), chunks=(-1, 400))
    for same in (X.astype(np.int8), sparse.csr_matrix(X), shards):
        with sklearn.config_context(working_memory=0.3), dask.config.set(scheduler="synchronous"):
            assert_allclose(model.fit(same, y).predict(X), expected, atol=AGREEMENT * y.std())


def test_a_value_that_is_not_finite_is_named_outside_the_draw_too(iterating):
    iterating(FEWEST_DRAWN_COLUMNS=100, DRAWN_COLUMNS_PER_ROW=1)
    X = np.random.default_rng(0).normal(size=(30, 900))
    drawn = oracle.draw_dense_columns(30, 900, seed=0, fewest=100, per_row=1)
    column = np.flatnonzero(~drawn)[-1]
    X[3, column] = np.inf
    with pytest.raises(ValueError, match=f"infinity.*{column}|{column}.*infinity"):
        TARPRegressorCV(random_state=0).fit(X, X[:, 0])
