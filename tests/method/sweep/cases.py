"""Small problems for the default sweep, and their fits by the product and by the oracle."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.model_selection import (
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    StratifiedKFold,
    TimeSeriesSplit,
)

from tarp_gpu import TARPClassifierCV, TARPRegressorCV, TARPSurvivalCV
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.method.families.gaussian import Gaussian
from tarp_gpu.method.problem import Problem
from tarp_gpu.method.sweep.batch import SweepOptions
from tarp_gpu.method.sweep.scheduling import waves_of_fits
from tarp_gpu.sources.arrays import Dense
from tests.method.sweep import oracle

SEED = 11
NEW_ROWS = 7


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray  # integers are classes, and records are an event and a time
    splits: list
    X_new: np.ndarray
    covariates: np.ndarray | None = None
    new_covariates: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    parameters: dict = field(default_factory=dict)  # those that the oracle takes too
    missing: str = "raise"

    @property
    def has_classes(self):
        return self.y.dtype.kind == "i"

    @property
    def has_times(self):
        return self.y.dtype.names is not None


def simulate(*, n, p, effects, noise, linkage=0.3, covariates=0, class_shares=None, seed=0):
    """Columns that share three factors, each in its own units.

    `effects` columns matter. `noise` is relative to their signal, and `linkage` is the factors' sd.
    """
    rng = np.random.default_rng(seed)
    rows = n + NEW_ROWS
    factors = rng.normal(size=(rows, 3))
    X = rng.normal(size=(rows, p)) + linkage * factors @ rng.normal(size=(3, p))
    signal = X[:, rng.choice(p, effects, replace=False)].sum(axis=1)
    y = signal / signal.std() + noise * rng.normal(size=rows)

    # The covariates go with the factors, so taking them out changes the utilities.
    C = rng.normal(size=(rows, covariates)) + 0.5 * factors[:, :1]
    y += C[:, :1].sum(axis=1)

    if class_shares is None:
        y = 40 + 7 * y
    else:
        y = np.digitize(y, np.quantile(y[:n], np.cumsum(class_shares)[:-1]))
    X = X * rng.uniform(0.2, 5, size=p) + rng.normal(scale=3, size=p)
    C = C * rng.uniform(0.2, 5, size=covariates) + rng.normal(scale=3, size=covariates)

    splits = list(KFold(4, shuffle=True, random_state=seed).split(X[:n]))
    case = Case(X=X[:n], y=y[:n], splits=splits, X_new=X[n:])
    if covariates:
        return replace(case, covariates=C[:n], new_covariates=C[n:])
    return case


def with_whole_weights(case, low=0, high=3):
    weights = np.random.default_rng(1).integers(low, high + 1, size=len(case.y))
    return replace(case, sample_weight=weights)


def with_fractional_weights(case):
    weights = np.random.default_rng(2).uniform(0.5, 6, size=len(case.y))
    weights[5] = 0
    return replace(case, sample_weight=weights)


def with_splits(case, splitter):
    return replace(case, splits=list(splitter.split(case.X)))


def with_best_cell(case):
    return replace(case, parameters={"combine": "best"})


def with_constant_columns_and_holes(case):
    rng = np.random.default_rng(3)
    X = case.X.copy()
    X[:, [0, 9]] = 0.1
    X[rng.random(X.shape) < 0.05] = np.nan
    X_new = np.where(rng.random(case.X_new.shape) < 0.2, np.nan, case.X_new)
    return replace(case, X=X, X_new=X_new, missing="mean")


def with_spiky_columns(case):
    """Two columns in three become rare counts, and y gains a part from all those that are left."""
    X = np.vstack([case.X, case.X_new])
    is_spiky = np.arange(X.shape[1]) % 3 > 0
    X[:, is_spiky] = np.random.default_rng(5).poisson(0.08, size=X[:, is_spiky].shape)
    n = len(case.y)
    X[n:, is_spiky] = X[n:, is_spiky].clip(max=1)  # the oracle knows no wild values
    y = case.y
    if not case.has_classes:
        signal = (X[:n] / X.std(axis=0).clip(0.1))[:, ~is_spiky].sum(axis=1)
        y = y + 3 * y.std() * signal / signal.std()
    return replace(case, X=X[:n], y=y, X_new=X[n:])


def curved(case, combine="stack"):
    """y bends along X's first principal component. The last two new rows are far from the rest."""
    standard = (case.X - case.X.mean(axis=0)) / case.X.std(axis=0).clip(0.1)
    bend = np.linalg.svd(standard, full_matrices=False)[0][:, 0] ** 2
    if case.has_classes:
        y = np.sort(case.y)[bend.argsort().argsort()]
    else:
        y = case.y + 3 * case.y.std() * bend / bend.std()
    X_new = case.X_new.copy()
    X_new[-2:] += np.array([[0.9], [4]]) * case.X.std(axis=0)
    return replace(case, y=y, X_new=X_new, parameters={"nonlinear": True, "combine": combine})


def with_times(case, decimals=9):
    """y is the log hazard ratio. A third of the rows are censored, and few decimals make ties."""
    rng = np.random.default_rng(7)
    times = rng.exponential(np.exp(-1.5 * (case.y - case.y.mean()) / case.y.std()))
    ends = rng.exponential(3, len(times))
    follow_up = [times < ends, np.minimum(times, ends).round(decimals) + 0.01]
    return replace(case, y=np.rec.fromarrays(follow_up, names="event,time"))


CASES = {}


def add_case(build):
    CASES[build.__name__] = build
    return build


@add_case
def wide_with_few_effects():
    return simulate(n=60, p=300, effects=3, noise=0.6)


@add_case
def wide_with_many_effects():
    return simulate(n=50, p=400, effects=400, noise=0.8, linkage=1)


@add_case
def wide_with_little_signal():
    return simulate(n=40, p=150, effects=10, noise=5)


@add_case
def so_few_rows_that_m_is_fixed():
    """3n / 4 is below 2 ln p."""
    return simulate(n=13, p=300, effects=2, noise=0.5)


@add_case
def tall():
    return simulate(n=90, p=20, effects=8, noise=1)


@add_case
def one_column():
    return simulate(n=30, p=1, effects=1, noise=1)


@add_case
def enough_rows_for_the_bounds_on_m_and_the_rounds():
    """3n / 4 is above 200, and n / 2 is above 64."""
    return simulate(n=281, p=320, effects=12, noise=1)


@add_case
def shortlists_of_4000():
    return simulate(n=48, p=4300, effects=2, noise=0.5, linkage=0.15, covariates=1)


@add_case
def shortlists_of_3n():
    return with_whole_weights(simulate(n=36, p=4700, effects=2, noise=0.5), low=30, high=50)


@add_case
def shortlists_of_8000():
    case = with_whole_weights(simulate(n=60, p=8200, effects=2, noise=0.5), low=44, high=50)
    return with_splits(case, KFold(2))


@add_case
def shortlists_for_three_classes():
    return simulate(n=45, p=4200, effects=2, noise=0.2, class_shares=(0.3, 0.45, 0.25))


@add_case
def whole_weights_and_covariates():
    return with_whole_weights(simulate(n=60, p=200, effects=4, noise=1, covariates=3))


@add_case
def fractional_weights_and_covariates():
    return with_fractional_weights(simulate(n=61, p=200, effects=4, noise=0.7, covariates=2))


@add_case
def constant_columns_and_holes():
    case = simulate(n=50, p=120, effects=4, noise=0.7)
    return with_constant_columns_and_holes(with_whole_weights(case, low=1))


@add_case
def tall_with_constant_columns_and_holes():
    """Delta is 0, and a constant column must still never stay."""
    return with_constant_columns_and_holes(simulate(n=80, p=15, effects=6, noise=1))


@add_case
def a_penalty_below_its_floor():
    """1e-11 n is above the least penalty. That shows only where two columns nearly agree."""
    case = with_whole_weights(simulate(n=330, p=6, effects=3, noise=1), low=44, high=50)
    X = case.X.copy()
    X[:, 1] = X[:, 0] + 3e-4 * X[:, 0].std() * np.random.default_rng(6).normal(size=330)
    return replace(case, X=X)


@add_case
def columns_that_the_covariates_explain():
    """trace(S^2) is below 1."""
    case = simulate(n=40, p=10, effects=3, noise=1, covariates=2)
    return replace(case, X=0.02 * case.X + case.covariates[:, :1])


@add_case
def few_replicates_with_one_psi():
    case = simulate(n=40, p=60, effects=20, noise=1)
    return replace(case, parameters={"n_replicates": 7, "psi": 0.15})


@add_case
def more_replicates_than_a_fold_takes():
    """The seed is one at which the paper's cell does well."""
    case = simulate(n=60, p=40, effects=20, noise=0.4, linkage=1, seed=72)
    return replace(case, parameters={"n_replicates": 20, "psi": (0.05, 0.2)})


@add_case
def one_weak_effect():
    return simulate(n=300, p=160, effects=1, noise=3, linkage=0.6, covariates=1)


@add_case
def best_cell():
    case = simulate(n=50, p=150, effects=20, noise=0.8)
    return with_best_cell(with_fractional_weights(case))


@add_case
def two_classes():
    return simulate(n=70, p=200, effects=2, noise=0.3, class_shares=(0.65, 0.35))


@add_case
def two_separable_classes_tall():
    """In balanced folds, the cell with penalty 1e6 is faint but right, so its slope reaches 20."""
    case = simulate(n=120, p=6, effects=1, noise=0, class_shares=(0.5, 0.5))
    return replace(case, splits=list(StratifiedKFold(4).split(case.X, case.y)))


@add_case
def two_classes_with_scarce_events():
    case = simulate(n=60, p=100, effects=3, noise=0.3, covariates=3, class_shares=(0.7, 0.3))
    return with_fractional_weights(case)


@add_case
def two_classes_with_plentiful_events():
    """There are 21 events for two covariates: enough on all rows, though not in a fold."""
    return simulate(n=70, p=100, effects=3, noise=0.5, covariates=2, class_shares=(0.7, 0.3))


@add_case
def three_classes():
    case = simulate(n=60, p=150, effects=150, noise=0.4, linkage=1, class_shares=(0.2, 0.5, 0.3))
    return with_constant_columns_and_holes(case)


@add_case
def three_classes_with_scarce_events():
    case = simulate(n=60, p=90, effects=2, noise=0.3, covariates=4, class_shares=(0.3, 0.5, 0.2))
    return with_whole_weights(case)


@add_case
def three_classes_with_plentiful_events():
    case = simulate(n=110, p=30, effects=3, noise=0.5, covariates=2, class_shares=(0.3, 0.4, 0.3))
    return with_fractional_weights(case)


@add_case
def best_cell_for_classes():
    case = simulate(n=60, p=80, effects=4, noise=0.5, class_shares=(0.3, 0.4, 0.3))
    return with_best_cell(with_splits(case, ShuffleSplit(4, test_size=0.3, random_state=0)))


@add_case
def repeated_folds():
    case = simulate(n=45, p=100, effects=4, noise=0.8)
    return with_splits(case, RepeatedKFold(n_splits=3, n_repeats=2, random_state=0))


@add_case
def overlapping_folds_that_leave_rows_out():
    case = with_whole_weights(simulate(n=60, p=100, effects=4, noise=0.8))
    return with_splits(case, ShuffleSplit(5, train_size=0.6, test_size=0.3, random_state=0))


@add_case
def overlapping_folds_for_classes():
    case = simulate(n=60, p=100, effects=3, noise=0.4, class_shares=(0.6, 0.4))
    return with_splits(case, ShuffleSplit(4, train_size=0.6, test_size=0.3, random_state=0))


@add_case
def folds_that_list_a_row_twice():
    case = simulate(n=50, p=100, effects=3, noise=0.6)
    rng = np.random.default_rng(4)
    splits = [(rng.choice(train, 45), rng.choice(test, 15)) for train, test in case.splits]
    return replace(case, splits=splits)


@add_case
def folds_in_time():
    return with_splits(simulate(n=60, p=100, effects=3, noise=0.6), TimeSeriesSplit(3))


@add_case
def one_split():
    case = simulate(n=70, p=100, effects=3, noise=0.8)
    return with_splits(case, ShuffleSplit(1, test_size=0.4, random_state=0))


@add_case
def spiky_and_wide():
    case = simulate(n=70, p=90, effects=3, noise=0.5, covariates=1, linkage=0)
    return with_fractional_weights(with_spiky_columns(case))


@add_case
def spiky_and_tall():
    case = with_spiky_columns(simulate(n=80, p=45, effects=3, noise=0.5))
    return with_constant_columns_and_holes(case)


@add_case
def curved_and_tall():
    return curved(simulate(n=70, p=8, effects=3, noise=0.5, linkage=0.8))


@add_case
def curved_with_weights_covariates_and_holes():
    case = curved(simulate(n=70, p=90, effects=3, noise=0.5, linkage=1, covariates=2))
    return with_constant_columns_and_holes(with_fractional_weights(case))


@add_case
def curved_with_more_columns_than_a_sketch_or_a_list():
    case = with_spiky_columns(simulate(n=50, p=4300, effects=3, noise=0.5, linkage=2))
    return curved(with_whole_weights(case, low=1))


@add_case
def curved_in_a_few_columns():
    case = simulate(n=80, p=60, effects=1, noise=0.05, linkage=0)
    y = np.exp((case.y - case.y.mean()) / case.y.std())
    return replace(case, y=y, parameters={"nonlinear": True})


@add_case
def curved_best_cell():
    return curved(simulate(n=60, p=12, effects=3, noise=0.5, linkage=1), combine="best")


@add_case
def curved_two_classes():
    case = simulate(
        n=90, p=10, effects=3, noise=1, linkage=1, covariates=1, class_shares=(0.5, 0.5)
    )
    return curved(case)


@add_case
def curved_three_classes():
    case = simulate(n=80, p=90, effects=3, noise=1, linkage=1, class_shares=(0.3, 0.4, 0.3))
    return curved(with_whole_weights(case, low=1))


@add_case
def straight_with_kernels():
    return replace(wide_with_few_effects(), parameters={"nonlinear": True})


@add_case
def survival():
    return with_times(simulate(n=70, p=150, effects=3, noise=0.2))


@add_case
def survival_with_ties_weights_and_covariates():
    case = simulate(n=80, p=30, effects=4, noise=0.2, covariates=2)
    return with_times(with_fractional_weights(case), decimals=1)


@add_case
def survival_on_repeated_folds_with_the_best_cell():
    case = with_times(simulate(n=60, p=90, effects=3, noise=0.2, covariates=1))
    return with_best_cell(with_splits(case, RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)))


@add_case
def curved_survival():
    return with_times(curved(simulate(n=110, p=8, effects=3, noise=0.2, linkage=0.8)))


def problem_of(X, y, splits, **fields):
    """For rows of y (B, n), each a fit of numbers."""
    problem = Problem(
        source=Dense(X),
        y=y[:, None],
        weights=np.ones(y.shape),
        row_weights=np.ones(len(X)),
        covariates=np.empty((0, len(X))),
        splits=[splits] * len(y),
        family=Gaussian(0.02, 0.02),
        n_replicates=100,
        seed=SEED,
    )
    return replace(problem, **fields)


def batch_of(X, y, splits):
    (batch,) = next(
        waves_of_fits(open_backend(Options("numpy")), problem_of(X, y, splits), SweepOptions())
    )
    return batch


def fit_model(case):
    estimator = TARPClassifierCV if case.has_classes else TARPRegressorCV
    if case.has_times:
        estimator = TARPSurvivalCV
    model = estimator(cv=case.splits, missing=case.missing, random_state=SEED, **case.parameters)
    return model.fit(case.X, case.y, case.sample_weight, covariates=case.covariates)


def fit_oracle(case, **bounds):
    family = oracle.Classes if case.has_classes else oracle.Numbers
    return oracle.default_sweep(
        oracle.Survival if case.has_times else family,
        case.X,
        case.y,
        case.splits,
        seed=SEED,
        sample_weight=case.sample_weight,
        covariates=case.covariates,
        **case.parameters,
        **bounds,
    )


@functools.cache
def expected_for(name):
    return fit_oracle(CASES[name]())
