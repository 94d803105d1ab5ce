"""The default sweep, one fold and one cell at a time, under the steps of specification.md.

It was written from that page, and imports nothing from the product.

In the shapes, "responses" is 1 for numbers and for two classes, and otherwise the number of
classes. A new kind of cell is a function and a line in KINDS. A new family is a class with the
methods of Numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, optimize, special, stats

from tests import oracle as stream
from tests.method import novelty_oracle
from tests.method.sweep import kernel_oracle

NO_SIGNAL = 1e6  # the penalty that leaves only the mean and the covariates


# 1. Units and folds


def copies_of(sample_weight):
    """Whole weights are copies. Others are scaled to a mean of 1 over the positive ones."""
    weights = np.asarray(sample_weight, dtype=float)
    if np.all(weights == np.round(weights)):
        return weights
    return weights / weights[weights > 0].mean()


@dataclass(frozen=True)
class Units:
    """What standardises each column of a matrix."""

    mean: np.ndarray
    sd: np.ndarray  # 1 for a constant column
    varies: np.ndarray

    @classmethod
    def of(cls, values, weights):
        filled = fill(values, weights)
        mean = np.average(filled, axis=0, weights=weights)
        variance = weights @ (filled - mean) ** 2 / (weights.sum() - 1)
        varies = np.nanmax(values, axis=0) > np.nanmin(values, axis=0)
        return cls(mean=mean, sd=np.where(varies, np.sqrt(variance), 1), varies=varies)

    def standardise(self, values):
        standard = (values - self.mean) / self.sd
        return np.where(self.varies & ~np.isnan(values), standard, 0)


def fill(values, weights):
    """Each NaN replaced by the mean of its column."""
    measured = ~np.isnan(values)
    mean = weights @ np.nan_to_num(values) / (weights @ measured)
    return np.where(measured, values, mean)


@dataclass(frozen=True)
class Settings:
    seed: int
    n_replicates: int
    psi: tuple  # the ends of its range
    shortest_list: int
    longest_list: int
    drawn: np.ndarray  # (p,) booleans: the columns that ridge and leading may use
    paper_margin: float
    nonlinear: bool
    is_big: bool
    sketch_size: int
    anchors: np.ndarray  # (rows,) booleans


@dataclass(frozen=True)
class Fold:
    """What steps 2 and 3 see. The fit on all rows is one of these too."""

    X: np.ndarray  # (rows, p), standardised
    D: np.ndarray  # (rows, 1 + covariates): ones, and the standardised covariates
    Y: np.ndarray  # (rows, responses), what least squares is fitted to
    weights: np.ndarray  # (rows,), 0 on the rows that it does not train on
    k: np.ndarray  # (covariates,), their penalties
    noise: float  # multiplies every other penalty
    n: int  # the total weight of all rows
    varies: np.ndarray  # (p,)
    damping: np.ndarray  # (p,)
    most_replicates: int
    settings: Settings


# 2. One cell


@dataclass(frozen=True)
class Cell:
    """A fitted cell, in standardised units."""

    b: np.ndarray  # (p, responses)
    g: np.ndarray  # (1 + covariates, responses): the intercept, and the covariates' coefficients
    inclusion: np.ndarray  # (p,)

    def fitted(self, fold):
        return fold.X @ self.b + fold.D @ self.g


def regress_on_covariates(fold, values):
    """The g that minimises sum w (values - D g)^2 + k'(g^2), for each column of values."""
    DW = fold.D.T * fold.weights
    return np.linalg.solve(DW @ fold.D + np.diag([0, *fold.k]), DW @ values)


def without_covariates(fold, values):
    """A matrix E with E'E = values' M values: the weighted residuals, above those of the prior."""
    g = regress_on_covariates(fold, values)
    residuals = np.sqrt(fold.weights)[:, None] * (values - fold.D @ g)
    prior_residuals = -np.sqrt(fold.k)[:, None] * g[1:]
    return np.vstack([residuals[fold.weights > 0], prior_residuals])


def ridge_on(fold, Z, penalty):
    """The coefficients of Z, beside the intercept and the covariates, under penalty |theta|^2."""
    penalty = max(fold.noise * penalty, 1e-11 * fold.n)
    E = without_covariates(fold, Z)
    target = without_covariates(fold, fold.Y)
    rows, columns = E.shape
    # The larger of the two systems is singular but for the penalty, and would lose digits.
    if columns < rows:
        return np.linalg.solve(E.T @ E + penalty * np.eye(columns), E.T @ target)
    return E.T @ np.linalg.solve(E @ E.T + penalty * np.eye(rows), target)


def coefficients(fold, v, penalty):
    """b, (p, responses), under prior variances in proportion to v."""
    kept = np.flatnonzero(v)
    sd = np.sqrt(v[kept] / v.sum())
    b = np.zeros((len(v), fold.Y.shape[1]))
    b[kept] = sd[:, None] * ridge_on(fold, fold.X[:, kept] * sd, penalty)
    return b


def cell_of(fold, b, inclusion):
    g = regress_on_covariates(fold, fold.Y - fold.X @ b)
    return Cell(b=b, g=g, inclusion=inclusion)


def cells_with_variances(fold, v, penalties):
    return [cell_of(fold, coefficients(fold, v, penalty), v / v.max()) for penalty in penalties]


def size_of(b):
    return np.linalg.norm(b, axis=1)


# 3. The kinds


def draw_dense_columns(n, p, seed, fewest, per_row):
    """(p,) booleans. n counts all the rows of X."""
    wanted = max(per_row * n, fewest)
    if p <= 2 * wanted:
        return np.ones(p, dtype=bool)
    return np.array([stream.unit(stream.key(seed, 4, j // 8)) < wanted / p for j in range(p)])


def dense_columns(fold):
    """(p,) ones and zeros."""
    drawn = fold.settings.drawn
    if fold.varies[drawn].mean() < 0.2:
        return fold.varies.astype(float)
    return (fold.varies & drawn).astype(float)


def ridge(fold, penalties):
    return cells_with_variances(fold, dense_columns(fold), penalties)


def leading(fold, penalties):
    """V = F F' is p x p, so it is left in factors: b = F theta."""
    inclusion = dense_columns(fold)
    varying = inclusion.sum()
    root_of_S = without_covariates(fold, fold.X * inclusion).T / np.sqrt(varying)
    trace_of_square = np.sum((root_of_S.T @ root_of_S) ** 2)
    F = root_of_S * np.sqrt(fold.weights.sum() / (varying * max(trace_of_square, 1)))
    return [
        cell_of(fold, F @ ridge_on(fold, fold.X @ F, penalty), inclusion) for penalty in penalties
    ]


def is_spiky(fold):
    used = dense_columns(fold)
    return (used * fold.damping).sum() < 0.95 * used.sum()


def damped(fold, penalties):
    if not is_spiky(fold):
        return ridge(fold, penalties)
    v = dense_columns(fold) * fold.damping
    return [cell_of(fold, coefficients(fold, v, penalty), v) for penalty in penalties]


def utility(fold, penalty):
    """|b| in a ridge cell. A column outside the draw gets what the same formula gives it."""
    used = dense_columns(fold)
    b = coefficients(fold, used, penalty)
    residuals = without_covariates(fold, fold.Y - fold.X @ b)
    from_residuals = without_covariates(fold, fold.X).T @ residuals / (penalty * used.sum())
    return size_of(np.where(used[:, None] > 0, b, from_residuals))


def marginal_utility(fold):
    return utility(fold, NO_SIGNAL)


def joint_utility(fold):
    return utility(fold, 3 if fold.settings.is_big else 0.01)


def list_length(fold):
    """L."""
    if fold.settings.is_big:
        return fold.settings.shortest_list
    return np.clip(3 * fold.n, fold.settings.shortest_list, fold.settings.longest_list)


def cut(values, length):
    """The largest values, less the largest that is left out. The others become 0."""
    if len(values) <= length:
        return values
    largest_left_out = np.sort(values)[::-1][length]
    return np.maximum(values - largest_left_out, 0)


def taper(fold, utility, power):
    return cut((utility / utility.max()) ** power, list_length(fold))


def marginal(fold, penalties):
    return cells_with_variances(fold, taper(fold, marginal_utility(fold), 3), penalties)


@dataclass(frozen=True)
class Round:
    s: float
    d: float


def reweighted(fold, rounds):
    """The prior variances that the rounds end with."""
    v = taper(fold, joint_utility(fold), 1)
    length = list_length(fold)
    for step in rounds:
        b = coefficients(fold, v, step.s * math.sqrt(fold.n))
        length = max(length // 2, 1250 if fold.settings.is_big else max(64, fold.n // 2))
        v = cut(size_of(b) ** step.d, length)
    return v


def joint(fold, penalties):
    rounds = 2 * [Round(s=0.3, d=1)]
    return cells_with_variances(fold, reweighted(fold, rounds), penalties)


def sparse(fold, penalties):
    rounds = 5 * [Round(s=0.025, d=1)] + 4 * [Round(s=0.07, d=1.5)]
    return cells_with_variances(fold, reweighted(fold, rounds), penalties)


def single(fold, penalties):
    """On the rows, with each column's Bayes factor as a ratio of two normal densities."""
    u = marginal_utility(fold)
    length = min(128, list_length(fold))
    t = np.sort(u)[::-1][length] if len(u) > length else 0
    t = max(t, 1e-9 * u.max())
    priors = np.clip((u - t) / (0.1 * t), 0, 1)
    priors /= fold.varies.sum()
    used = np.flatnonzero(priors)
    E, target = without_covariates(fold, fold.X[:, used]), without_covariates(fold, fold.Y)
    noise = np.sum(target**2) / (target.shape[1] * fold.weights.sum())
    squares = np.sum(E**2, axis=0)[:, None]
    sampling = noise / squares

    effects = np.zeros((5, len(used), target.shape[1]))
    chances = np.zeros((5, len(used)))
    for _ in range(3):
        for i in range(5):
            effects[i] = 0
            estimates = E.T @ (target - E @ effects.sum(axis=0)) / squares
            if_there = stats.norm.logpdf(estimates, scale=np.sqrt(sampling + 0.03 * noise))
            if_not = stats.norm.logpdf(estimates, scale=np.sqrt(sampling))
            logs = np.log(priors[used]) + np.sum(if_there - if_not, axis=1)
            chances[i] = special.softmax([0, *logs])[1:]
            effects[i] = chances[i][:, None] * estimates / (1 + sampling / (0.03 * noise))
    b, inclusion = np.zeros((len(u), target.shape[1])), np.zeros(len(u))
    b[used], inclusion[used] = effects.sum(axis=0), 1 - np.prod(1 - chances, axis=0)
    return [cell_of(fold, b, inclusion)]


def mixture(fold, penalties):
    """One response at a time, with each law's chance as a normal density of a column's estimate."""
    used = np.flatnonzero(dense_columns(fold))
    rows = fold.X[:: math.ceil(len(fold.X) / 1024), used]
    linkage = np.corrcoef(rows.T).astype(np.float32).astype(float)
    E, size = without_covariates(fold, fold.X[:, used]), fold.weights.sum()
    blocks = [np.arange(j, min(j + 32, len(used))) for j in range(0, len(used), 32)]
    variances = np.array([0, 1, 4, 16, 100, 1e4]) / fold.n
    start = np.minimum(0.2 / (len(used) * variances[1:]), 1 / 6)

    b = np.zeros((len(fold.varies), fold.Y.shape[1]))
    for response, y in enumerate(without_covariates(fold, fold.Y).T):
        coef = np.zeros(len(used))
        chances = np.tile([1 - start.sum(), *start], (len(used), 1))
        for wave in 12 * list(range(min(16, len(blocks)))):
            r = y - E @ coef
            noise = max(y @ r, r @ r) / size
            log_shares = np.log(np.maximum(chances.sum(axis=0), 0.01))
            step = np.zeros(len(used))
            curvature = 0
            for block in blocks[wave::16]:
                for j in block:
                    estimate = E[:, j] @ r / size - linkage[j, block] @ step[block] + coef[j]
                    sds = np.sqrt(noise * (variances + 1 / size))
                    chances[j] = special.softmax(
                        log_shares - (estimate / sds) ** 2 / 2 - np.log(sds)
                    )
                    step[j] = estimate * chances[j] @ (variances / (variances + 1 / size)) - coef[j]
                curvature += size * step[block] @ linkage[np.ix_(block, block)] @ step[block]
            coef += step * min(curvature / np.sum((E @ step) ** 2), 1)
        b[used, response] = coef
    return [cell_of(fold, b, size_of(b) / size_of(b).max())]


def draw_dimension(fold, replicate):
    """m."""
    p = len(fold.varies)
    high = min(3 * fold.n // 4, p, 200)
    low = max(math.ceil(2 * math.log(p)), 1)
    low = min(low, high)
    uniform = stream.unit(stream.key(fold.settings.seed, 0, replicate))
    return low + int((high - low + 1) * uniform)


def draw_psi(fold, replicate):
    low, high = fold.settings.psi
    return low + (high - low) * stream.unit(stream.key(fold.settings.seed, 1, replicate))


def splitmix(states, indices):
    """stream.splitmix for arrays of uint64, whose arithmetic wraps by itself."""
    z = states + (indices + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


def draw_columns(fold, replicate, q):
    """Those whose stream.screening_uniform is below q."""
    key = np.uint64(stream.key(fold.settings.seed, 2, replicate // 32))
    place = replicate % 32
    words = splitmix(key, np.arange(len(q), dtype=np.uint64))
    smallest = 1 - (1 - stream.unit(words)) ** (1 / 32)
    pairs = splitmix(words, np.array([place // 2], dtype=np.uint64))
    other = (pairs >> 32 * (place % 2)) % 2**32 / 2**32
    uniform = np.where(words % 32 == place, smallest, smallest + (1 - smallest) * other)
    return np.flatnonzero(uniform < q)


def draw_projection(fold, replicate, columns):
    """R, (m, kept columns): stream.sign over sqrt(2 psi)."""
    psi = draw_psi(fold, replicate)
    key = np.uint64(stream.key(fold.settings.seed, 3, replicate))
    rows = np.arange(draw_dimension(fold, replicate), dtype=np.uint64)[:, None]
    words = splitmix(splitmix(key, columns.astype(np.uint64)), rows // 4)
    draws = (words >> 16 * (rows % 4)) % 2**16
    threshold = round(psi * 2**16)
    signs = np.select([draws < threshold, draws >= 2**16 - threshold], [1, -1], default=0)
    return signs / math.sqrt(2 * psi)


def paper_replicate(fold, replicate, q, penalty):
    """b, (p, responses)."""
    columns = draw_columns(fold, replicate, q)
    R = draw_projection(fold, replicate, columns)
    b = np.zeros((len(q), fold.Y.shape[1]))
    b[columns] = R.T @ ridge_on(fold, fold.X[:, columns] @ R.T, penalty)
    return b


def paper(fold, penalties):
    delta = stream.default_delta(fold.n, len(fold.varies))
    q = taper(fold, marginal_utility(fold), delta) * fold.varies
    count = min(fold.settings.n_replicates, fold.most_replicates)
    cells = []
    for penalty in penalties:
        replicates = [paper_replicate(fold, replicate, q, penalty) for replicate in range(count)]
        cells.append(cell_of(fold, np.mean(replicates, axis=0), q))
    return cells


def kernel(fold, penalties):
    return kernel_cells(fold, dense_columns(fold) * fold.damping, (0.25, 1, 2), penalties)


def screened_kernel(fold, penalties):
    v = reweighted(fold, 2 * [Round(s=0.3, d=1)]) * fold.damping
    return kernel_cells(fold, v, (0.25, 1), penalties)


@dataclass(frozen=True)
class KernelCell:
    kernel: kernel_oracle.Kernel
    alpha: np.ndarray  # (anchors, responses)
    g: np.ndarray

    def fitted(self, fold):
        return self.kernel.at(fold.X) @ self.alpha + fold.D @ self.g


def kernel_cells(fold, v, rates, penalties):
    """Ridge regression on features whose products are the kernel, or Nystrom's version of it."""
    settings = fold.settings
    anchors = settings.anchors
    gaussian = kernel_oracle.Kernel(fold.X, anchors, v, rates, settings)
    K = gaussian.at(fold.X)
    cells = []
    for penalty in penalties:
        if anchors.all():
            A = without_covariates(fold, np.eye(len(K)))
            u = np.linalg.solve(A @ K @ A.T + fold.noise * penalty * np.eye(len(A)), A @ fold.Y)
            alpha = A.T @ u
        else:
            values, vectors = np.linalg.eigh(K[anchors] + 1e-8 * np.eye(anchors.sum()))
            whitener = vectors / np.sqrt(values)
            alpha = whitener @ ridge_on(fold, K @ whitener, penalty)
        cells.append(KernelCell(gaussian, alpha, regress_on_covariates(fold, fold.Y - K @ alpha)))
    return cells


@dataclass(frozen=True)
class Kind:
    fit: Callable  # from a fold and the penalties, a Cell for each penalty
    penalties: tuple
    prior: float


KINDS = (
    Kind(
        ridge, penalties=(1e-7, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10, 30, NO_SIGNAL), prior=1
    ),
    Kind(leading, penalties=(1,), prior=13),
    Kind(damped, penalties=(0.1, 0.3, 1, 3), prior=1.5),
    Kind(marginal, penalties=(1e-4, 1e-3, 0.003, 0.03, 0.3, 1, 3, 30), prior=1.6),
    Kind(joint, penalties=(0.01, 0.1, 1, 3), prior=3),
    Kind(sparse, penalties=(1e-5, 0.003, 0.03, 0.3, 3), prior=0.3),
    Kind(single, penalties=(1,), prior=50),
    Kind(paper, penalties=(1,), prior=0.1),
)
MIXTURE = Kind(mixture, penalties=(1,), prior=50)
KERNEL_KINDS = (
    Kind(kernel, penalties=(1e-4, 1e-3, 0.01, 0.1, 0.3, 1), prior=0.3),
    Kind(screened_kernel, penalties=(1e-4, 1e-3, 0.01, 0.1, 0.3, 1), prior=0.1),
)


def names_of_cells(kinds):
    return np.array([kind.fit.__name__ for kind in kinds for _ in kind.penalties])


KIND_OF_CELL = names_of_cells(KINDS)
PAPER = len(KIND_OF_CELL) - 1


def kinds_for(settings):
    return (MIXTURE,) * int(settings.is_big) + KINDS + KERNEL_KINDS * settings.nonlinear


def fit_cells(fold):
    return [cell for kind in kinds_for(fold.settings) for cell in kind.fit(fold, kind.penalties)]


# The families


@dataclass(frozen=True)
class Line:
    """slope x + shift. It takes fitted values to scores, or scores to calibrated ones."""

    slope: float
    shift: np.ndarray  # (responses,)

    def __call__(self, values):
        return self.slope * values + self.shift


class Family:
    """What is usual."""

    noise = 1
    largest_error = math.inf

    def errors(self, held_out):
        limit = self.largest_error * self.to_scores.slope
        return (held_out.scores - self.to_scores(self.Y[held_out.rows])).clip(-limit, limit)

    def fold_Y(self, weights):
        return self.Y

    def finish(self, honest, held_out):
        """The stack's calibration, what it adds to the covariates' g, and its held-out losses."""
        calibration = self.calibrate(honest, held_out.rows, held_out.weights)
        eta = np.empty_like(honest)
        for tested in held_out.groups() == np.unique(held_out.groups())[:, None]:
            others = honest[~tested], held_out.rows[~tested], held_out.weights[~tested]
            eta[tested] = self.calibrate(*others)(honest[tested])
        return calibration, 0, self.losses(eta, held_out.rows)


class Numbers(Family):
    """A score is a prediction in y's units."""

    temper = 0.4
    prior_power = 2

    def stack_loss(self, r, held_out):
        s, df = t_law(r, held_out)
        tails = np.average(np.log1p(r / (df * s)), weights=held_out.weights)
        return (math.log(s) + (df + 1) * tails) / 2

    def precisions(self, r, held_out):
        s, df = t_law(r, held_out)
        return (df + 1) / (df * s + r)

    def __init__(self, y, weights, covariates):
        self.y = y[:, None]
        units = Units.of(self.y, weights)
        self.Y = units.standardise(self.y)
        self.to_scores = Line(slope=units.sd[0], shift=units.mean)

    def covariate_penalties(self, covariates, weights):
        return np.full(covariates.shape[1], 1e-4)

    def calibrate(self, scores, rows, weights):
        return Line(slope=1, shift=np.zeros(1))

    def losses(self, scores, rows):
        return (scores - self.y[rows])[:, 0] ** 2


class Classes(Family):
    """A score is a log odds."""

    temper = 0.06
    prior_power = 1.1
    largest_error = 2

    def stack_loss(self, r, held_out):
        return math.log(np.average(r, weights=held_out.weights)) / 2

    def precisions(self, r, held_out):
        return np.full(len(r), 1 / np.average(r, weights=held_out.weights))

    def __init__(self, y, weights, covariates):
        self.indicators = (y[:, None] == np.unique(y)).astype(float)
        self.rarest = np.min(weights @ self.indicators)
        self.two = self.indicators.shape[1] == 2
        self.Y = self.indicators[:, 1:] if self.two else self.indicators
        slope = 8 if self.two else 4
        share = np.average(self.Y, axis=0, weights=weights)
        base = self.to_responses(np.log(weights @ self.indicators + 0.5))
        self.to_scores = Line(slope=slope, shift=base - slope * share)

    def to_responses(self, class_scores):
        """Of two classes, only the second's lead over the first is kept."""
        return class_scores[1:] - class_scores[0] if self.two else class_scores

    def covariate_penalties(self, covariates, weights):
        """All rows decide whether events are scarce. The fold's own rows decide the rest."""
        count = covariates.shape[1]
        if self.rarest >= 10 * count:
            return np.full(count, 16 / 100**2)
        covariates = Units.of(covariates, weights).standardise(covariates)
        n = weights.sum()
        e = weights @ self.indicators
        information = e * (1 - e / n)
        z = (covariates.T * weights) @ (self.indicators - e / n) / np.sqrt(information)
        evidence = np.maximum(z**2 - 2 * math.log(2 * count), 0) / information
        return 16 / (1 / count + 30 * evidence.max(axis=1))

    def calibrate(self, scores, rows, weights):
        labels = self.indicators[rows]
        e = weights @ labels
        spread = (labels @ (0.25 / (e + 1)))[:, None]
        targets = labels * (1 - spread) + (1 - labels) * spread / (len(e) - 1)
        base = np.log(e + 0.5)
        centred = for_each_class(scores) - base
        centred -= centred.mean(axis=1, keepdims=True)
        if len(rows) >= 12:  # the largest few are held to three times the next
            limit = 3 * np.sort(abs(centred), axis=0)[-2 - (len(rows) >= 40)]
            centred = centred.clip(-limit, limit)
        slope, shifts = fit_slope_and_shifts(centred, base, targets, weights)
        return Line(slope=slope, shift=self.to_responses((1 - slope) * base + shifts))

    def losses(self, scores, rows):
        return -np.sum(self.indicators[rows] * log_probabilities(scores), axis=1)


class Survival(Family):
    """A score is a rough log hazard ratio. Each sum over a risk set is written out."""

    temper = 0.1
    prior_power = 2
    noise = 3
    largest_error = 8
    stack_loss = Classes.stack_loss
    precisions = Classes.precisions
    covariate_penalties = Numbers.covariate_penalties
    calibrate = Numbers.calibrate  # a single cell has none

    def __init__(self, y, weights, covariates):
        self.events = 1.0 * y["event"]
        self.is_at_risk = y["time"] >= y["time"][:, None]  # for each row, those followed as long
        self.times = y["time"]
        self.weights = weights
        self.covariates = covariates
        self.Y = self.fold_Y(weights)
        self.to_scores = Line(np.average(self.events, weights=weights) ** -0.5, np.zeros(1))

    def cox(self, rows, weights, variables, offset=0, mean=0, sd=2):
        """The posterior mode of the coefficients of variables (rows, k)."""

        def gradient(coef):
            eta = variables @ coef + offset
            expected = np.exp(eta) * self.hazards(rows, weights, eta)
            return (weights * (self.events[rows] - expected)) @ variables - (coef - mean) / sd**2

        start = np.zeros(variables.shape[1])
        return optimize.root(gradient, start, method="lm", tol=1e-15).x if len(start) else start

    def hazards(self, rows, weights, eta):
        """Breslow's cumulative baseline, at each row's own time."""
        is_at_risk = self.is_at_risk[np.ix_(rows, rows)]
        return (weights * self.events[rows] / (is_at_risk @ (weights * np.exp(eta)))) @ is_at_risk

    def efron(self, times, events, weights, risks):
        """The integral is the sum of 1 / (size - k) for k below d, if d is whole."""
        total = 0
        for time in np.unique(times):
            tied = weights * events * (times == time)
            if d := tied.sum():
                mean = tied @ risks / d
                size = weights * (times >= time) @ risks / mean

                def term(u, d=d, a=size - d + 1):
                    return np.exp(-u) * np.expm1(-d * u / a) / np.expm1(-u / a) / a

                total += integrate.quad(term, 0, np.inf, epsabs=1e-13)[0] / mean
            yield time, total

    def fold_Y(self, weights):
        rows = np.flatnonzero(weights)
        eta = self.covariates[rows] @ self.cox(rows, weights[rows], self.covariates[rows])
        expected = np.exp(eta) * self.hazards(rows, weights[rows], eta)
        excess = self.events[rows] - expected
        deviances = -2 * (excess + special.xlogy(self.events[rows], expected))
        residuals = np.sign(excess) * np.sqrt(deviances.clip(0))
        Y = np.zeros((len(weights), 1))
        Y[rows, 0] = residuals - np.average(residuals, weights=weights[rows])
        return Y

    def counted_once(self, rows):
        return self.weights[rows] * self.weights[np.unique(rows)].sum() / self.weights[rows].sum()

    def partial_losses(self, eta, rows):
        at_risk = self.is_at_risk[np.ix_(rows, rows)] @ (self.counted_once(rows) * np.exp(eta))
        return self.events[rows] * (np.log(at_risk) - eta)

    def losses(self, scores, rows):
        C = self.covariates[rows]
        return self.partial_losses(
            scores[:, 0] + C @ self.cox(rows, self.counted_once(rows), C), rows
        )

    def finish(self, honest, held_out):
        rows = held_out.rows
        weights = self.counted_once(rows)
        C = self.covariates[rows]
        first = np.arange(1 + C.shape[1]) == 0

        def fit(used):
            own = rows[used], weights[used]
            both = self.cox(*own, np.c_[honest, C][used], mean=first, sd=np.where(first, 0.4, 2))
            slope = max(both[0], 0.1)
            return slope, self.cox(*own, C[used], slope * honest[used, 0])

        eta = np.empty(len(rows))
        for tested in held_out.groups() == np.unique(held_out.groups())[:, None]:
            slope, g = fit(~tested)
            eta[tested] = slope * honest[tested, 0] + C[tested] @ g
        self.baseline = dict(self.efron(self.times[rows], self.events[rows], weights, np.exp(eta)))
        slope, g = fit(rows >= 0)
        return Line(slope, np.zeros(1)), g, self.partial_losses(eta, rows)


def for_each_class(scores):
    """(rows, classes). Of two classes, the first scores 0."""
    if scores.shape[1] == 1:
        return np.column_stack([np.zeros(len(scores)), scores])
    return scores


def log_probabilities(scores):
    return special.log_softmax(for_each_class(scores), axis=1)


def fit_slope_and_shifts(centred, base, targets, weights):
    """The objective is convex, so this finds where its gradient is 0, or else takes a bound."""

    def residuals(slope, shifts):
        return special.softmax(base + slope * centred + shifts, axis=1) - targets

    def best_shifts(slope):
        def gradient(shifts):
            return weights @ residuals(slope, shifts) + shifts

        return optimize.root(gradient, np.zeros(len(base)), method="lm", tol=1e-14).x

    def derivative(slope):
        return np.sum(weights @ (residuals(slope, best_shifts(slope)) * centred))

    if derivative(0) >= 0:
        slope = 0
    elif derivative(20) <= 0:
        slope = 20
    else:
        slope = optimize.brentq(derivative, 0, 20, xtol=1e-13)
    return slope, best_shifts(slope)


# 4. The stack


@dataclass(frozen=True)
class HeldOut:
    """The folds' test rows, one fold after another. A row appears each time that it is tested."""

    rows: np.ndarray  # (tests,), among the trait's measured rows
    folds: np.ndarray  # (tests,)
    weights: np.ndarray  # (tests,)
    scores: np.ndarray  # (cells, tests, responses)
    kinds: tuple
    dropped_kinds: tuple
    whole_h: float  # before any are left out by `where`

    def where(self, chosen):
        return replace(
            self,
            rows=self.rows[chosen],
            folds=self.folds[chosen],
            weights=self.weights[chosen],
            scores=self.scores[:, chosen],
        )

    @property
    def h(self):
        """The total weight of the rows, each counted once."""
        _, first_tests = np.unique(self.rows, return_index=True)
        return self.weights[first_tests].sum()

    def groups(self):
        """(tests,). A group's honest weights are chosen on the other groups."""
        first_folds = np.array([self.folds[self.rows == row].min() for row in self.rows])
        if first_folds.any():
            return first_folds
        _, ranks = np.unique(self.rows, return_inverse=True)
        return ranks % 5


def t_law(r, held_out):
    """The square of its scale, and its degrees of freedom."""
    df = max(4, held_out.h / 20)
    s = np.average(r, weights=held_out.weights)
    for _ in range(8):
        s = np.average((df + 1) * r / (df + r / s), weights=held_out.weights)
    return s, df


def prior_weight(family, kind, penalty, h):
    if kind in KERNEL_KINDS:
        return kind.prior
    if penalty >= 10:
        return kind.prior * 4
    signal = 1 / (1 + penalty)
    weight = kind.prior * min(family.temper * h / 160, 1) ** 2 if kind.fit is single else kind.prior
    return weight * ((4 * signal * (1 - signal)) ** family.prior_power + 0.01)


def log_likelihoods(family, held_out):
    squared_errors = np.sum(family.errors(held_out) ** 2, axis=2)
    losses = np.array([family.stack_loss(r, held_out) for r in squared_errors])
    return -family.temper * held_out.h * losses


@dataclass(frozen=True)
class Member:
    weights: np.ndarray  # (cells,)
    a: float  # its log prior
    ell: float  # its log likelihood


def mix_members(family, held_out, members):
    """Small steps of mirror ascent always near the maximum, and a root finder finishes."""
    a = np.array([member.a for member in members])
    ell = np.array([member.ell for member in members])
    W = np.array([member.weights for member in members])
    errors = mix(W, family.errors(held_out))
    at_start = mix(special.softmax(a + ell), errors)
    precisions = family.precisions(np.sum(at_start**2, axis=1), held_out)
    shares = held_out.weights / held_out.weights.sum()
    Q = np.einsum("itr,jtr,t->ij", errors, errors, precisions * shares)
    kept = np.diag(Q) <= 100 * max(np.diag(Q).min(), 1)

    mu = held_out.h / (held_out.h + 200)
    gain = (a + (1 - mu) * ell)[kept]
    cost = mu * family.temper * held_out.h * Q[kept][:, kept]

    def mismatch(logs):
        return logs - gain + cost @ special.softmax(logs)

    logs = gain - cost @ special.softmax((a + ell)[kept])
    rate = 1 / (1 + np.ptp(cost))
    while True:
        root = optimize.root(mismatch, logs, method="lm", tol=1e-15).x
        if np.abs(mismatch(root)).max() < 1e-8:
            break
        for _ in range(1000):
            logs = logs - rate * mismatch(logs)
    w = np.zeros(len(members))
    w[kept] = special.softmax(root)
    return Member(weights=w @ W, a=w @ a + special.entr(w).sum(), ell=w @ ell)


def stack_weights(family, held_out):
    """Those of the linear cells alone, and those of all."""
    names = names_of_cells(held_out.kinds)
    likelihoods = log_likelihoods(family, held_out)
    linear = []
    kernels = []
    for kind in held_out.kinds:
        if kind.fit in held_out.dropped_kinds:
            continue
        is_of_kind = names == kind.fit.__name__
        priors = np.array(
            [prior_weight(family, kind, each, held_out.whole_h) for each in kind.penalties]
        )
        w = special.softmax(np.log(priors) + likelihoods[is_of_kind])
        weights = np.zeros(len(names))
        weights[is_of_kind] = w
        a = w @ np.log(priors) + special.entr(w).sum()
        (kernels if kind in KERNEL_KINDS else linear).append(
            Member(weights, a, weights @ likelihoods)
        )

    linear = mix_members(family, held_out, linear)
    if not kernels:
        return linear.weights, linear.weights
    whole = mix_members(family, held_out, [linear, *kernels]).weights
    for kind in KERNEL_KINDS:
        is_of_kind = names == kind.fit.__name__
        whole[is_of_kind] *= whole[is_of_kind].sum() >= 0.05
    return linear.weights, whole / whole.sum()


def dropped_cells(family, held_out):
    """(cells,): those that a big job's race leaves unsolved."""
    likelihoods = log_likelihoods(family, held_out)
    dropped = []
    for kind in KINDS:
        downwards = likelihoods[kind.fit.__name__ == KIND_OF_CELL][::-1]
        solved = len(downwards)
        for i, penalty in enumerate(kind.penalties[::-1]):
            may_stop = i > 0 and (kind.fit is not ridge or penalty <= 0.01)
            if may_stop and downwards[i] < min(downwards[i - 1], downwards[:i].max() - 15):
                solved = i + 1
                break
        if kind.fit in held_out.dropped_kinds:
            solved = 0
        dropped += [True] * (len(downwards) - solved) + [False] * solved
    return np.array(dropped)


def calibrated_losses(family, held_out):
    """(cells, tests), once each cell has had a calibration of its own."""
    losses = []
    for scores in held_out.scores:
        calibration = family.calibrate(scores, held_out.rows, held_out.weights)
        losses.append(family.losses(calibration(scores), held_out.rows))
    return np.array(losses)


def score_folds(held_out, losses):
    """(cells, folds), from each cell's loss in each test."""
    scores = []
    for fold in np.unique(held_out.folds):
        tested = held_out.folds == fold
        scores.append(-np.average(losses[:, tested], axis=1, weights=held_out.weights[tested]))
    return np.transpose(scores)


def all_on_the_best(fold_scores):
    weights = np.zeros(len(fold_scores))
    weights[fold_scores.mean(axis=1).argmax()] = 1
    return weights


def choose_weights(family, held_out, losses, combine):
    if combine == "best":
        scores = score_folds(held_out, losses)
        names = names_of_cells(held_out.kinds)
        scores[np.isin(names, [fit.__name__ for fit in held_out.dropped_kinds])] = -np.inf
        is_linear = np.isin(names, KIND_OF_CELL)[:, None]
        return all_on_the_best(np.where(is_linear, scores, -np.inf)), all_on_the_best(scores)
    return stack_weights(family, held_out)


def mix(weights, arrays):
    return np.tensordot(weights, arrays, axes=1)


# 6. The widths, which the model needs


class Widths:
    def __init__(self, errors, predictions, held_out, profile):
        weights = held_out.weights * held_out.h / held_out.weights.sum()
        self.ends = [novelty_oracle.quantile(predictions, weights, share) for share in (0.02, 0.98)]
        self.mean = np.average(predictions, weights=weights)
        self.spread = math.sqrt(np.average((predictions - self.mean) ** 2, weights=weights))
        self.V = profile.reported_novelty

        terms = self.terms(predictions, profile.held_out_novelty)
        relative = errors / np.average(errors, weights=weights)
        prior_mean = np.array([0, 0.4, 0, 0])
        prior_sd = np.array([100, 0.2, 0.15, 0.1])

        def gradient(a):
            of_errors = terms.T @ (weights * (1 - relative / np.exp(terms @ a)))
            return of_errors + (a - prior_mean) / prior_sd**2

        self.a = optimize.root(gradient, prior_mean, method="lm", tol=1e-15).x
        self.a[1] = np.clip(self.a[1], 0.1, 1)
        ratios = errors / self.sd(predictions, profile.held_out_novelty)
        self.a[0] += math.log(np.average(ratios**2, weights=weights)) / 2
        self.ratios = errors / self.sd(predictions, profile.held_out_novelty)

    def terms(self, predictions, novelty):
        s = (np.clip(predictions, *self.ends) - self.mean) / self.spread
        return np.column_stack([s**0, np.log(np.clip(novelty, 0.5, self.V)), s, s**2 - 1])

    def sd(self, predictions, novelty):
        return np.exp(self.terms(predictions, novelty) @ self.a) * np.maximum(novelty / self.V, 1)


# 5. The model


@dataclass(frozen=True)
class Sweep:
    family: Family
    held_out: HeldOut
    fold_scores: np.ndarray  # (cells, folds)
    weights: np.ndarray  # (cells,)
    honest_weights: np.ndarray  # (groups, cells)
    honest_losses: np.ndarray  # (tests,)
    coef: np.ndarray  # (responses, p)
    intercept: np.ndarray  # (responses,)
    covariate_coef: np.ndarray  # (responses, covariates)
    inclusion_probabilities: np.ndarray  # (p,)
    oof_loss: float
    column_means: np.ndarray  # (p,), which stand in for missing values
    profile: novelty_oracle.Profile
    widths: Widths | None  # for numbers
    kernels: list

    def scores(self, X, covariates=None):
        """(rows, responses)."""
        linear = self.linear_scores(X, covariates)
        return linear + sum(kept.move(X, covariates, linear) for kept in self.kernels)

    def added_variance(self, X, covariates):
        new = X, covariates, self.linear_scores(X, covariates)
        sds = [kept.hidden_sd(*new, self.profile.usual_share) for kept in self.kernels]
        return self.profile.added_variance(X) + sum(sds) ** 2

    def linear_scores(self, X, covariates):
        scores = np.where(np.isnan(X), self.column_means, X) @ self.coef.T + self.intercept
        if covariates is not None:
            scores += covariates @ self.covariate_coef.T
        return scores

    def predict(self, X, covariates=None):
        return self.scores(X, covariates)[:, 0]

    def sd(self, X, covariates=None):
        sd = self.widths.sd(self.predict(X, covariates), self.profile.novelty(X))
        return np.sqrt(sd**2 + self.added_variance(X, covariates))

    def predict_interval(self, X, level, covariates=None):
        ratios = self.widths.ratios
        order = np.argsort(ratios)
        running_total = np.cumsum(self.held_out.weights[order])
        enough = running_total >= (running_total[-1] + 1) * level
        centre = self.predict(X, covariates)
        half_width = ratios[order][enough][0] * self.widths.sd(centre, self.profile.novelty(X))
        added = self.added_variance(X, covariates) * special.ndtri((1 + level) / 2) ** 2
        half_width = np.sqrt(half_width**2 + added)
        return np.column_stack([centre - half_width, centre + half_width])

    def predict_proba(self, X, covariates=None):
        return np.exp(log_probabilities(self.scores(X, covariates)))


@dataclass(frozen=True)
class Trait:
    """One trait's measured rows, in standardised units."""

    family: Family
    raw_X: np.ndarray
    X: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray
    column_units: Units
    covariate_units: Units

    @classmethod
    def of(cls, family, X, y, weights, covariates):
        column_units = Units.of(X, weights)
        covariate_units = Units.of(covariates, weights)
        return cls(
            family=family(y, weights, covariate_units.standardise(covariates)),
            raw_X=X,
            X=column_units.standardise(X),
            covariates=covariate_units.standardise(covariates),
            weights=weights,
            column_units=column_units,
            covariate_units=covariate_units,
        )

    @property
    def damping(self):
        second, fourth = (np.average(self.X**k, axis=0, weights=self.weights) for k in (2, 4))
        varies = self.column_units.varies
        kurtosis = fourth / np.where(varies, second, 1) ** 2
        return varies * 6 / np.maximum(kurtosis, 6)

    def fold(self, weights, settings, most_replicates):
        return Fold(
            X=self.X,
            D=np.column_stack([np.ones(len(weights)), self.covariates]),
            Y=self.family.fold_Y(weights),
            weights=weights,
            k=self.family.covariate_penalties(self.covariates, weights),
            noise=self.family.noise,
            n=round(self.weights.sum()),  # it is whole, but for rounding
            varies=self.column_units.varies,
            damping=self.damping,
            most_replicates=most_replicates,
            settings=settings,
        )


def renumber(rows, measured):
    """From positions among all rows to positions among the measured ones, leaving out the rest."""
    positions = np.cumsum(measured) - 1
    return positions[rows[measured[rows]]]


def cross_validate(trait, splits, settings):
    rows = []
    folds = []
    scores = []
    without_X = []
    for index, (train, test) in enumerate(splits):
        times_listed = np.bincount(train, minlength=len(trait.weights))
        fold = trait.fold(times_listed * trait.weights, settings, most_replicates=10)
        fitted = [cell.fitted(fold)[test] for cell in fit_cells(fold)]
        null = cell_of(fold, np.zeros((fold.X.shape[1], fold.Y.shape[1])), inclusion=None)
        without_X.append(trait.family.to_scores(null.fitted(fold)[test]))
        rows.extend(test)
        folds.extend([index] * len(test))
        scores.append(trait.family.to_scores(np.array(fitted)))
    held_out = HeldOut(
        rows=np.array(rows),
        folds=np.array(folds),
        weights=trait.weights[rows],
        scores=np.concatenate(scores, axis=1),
        kinds=kinds_for(settings),
        dropped_kinds=() if is_spiky(fold) else (damped,),
        whole_h=trait.weights[np.unique(rows)].sum(),
    )
    last = PAPER + settings.is_big
    on_trial = log_likelihoods(trait.family, held_out.where(held_out.folds == 0))[: last + 1]
    if on_trial[last] < on_trial.max() - settings.paper_margin:
        is_later = held_out.folds > 0  # it was not fitted on those, and so has no features there
        held_out.scores[last, is_later] = np.concatenate(without_X)[is_later]
        return replace(held_out, dropped_kinds=(*held_out.dropped_kinds, paper))
    return held_out


def kept_kernels(trait, splits, held_out, cells, weights, linear_weights, calibration):
    kept = []
    for kind in KERNEL_KINDS:
        chosen = np.flatnonzero(names_of_cells(held_out.kinds) == kind.fit.__name__)
        share = weights[chosen].sum()
        if not share:
            continue
        within = weights[chosen] / share
        departures = mix(within, held_out.scores[chosen]) - mix(linear_weights, held_out.scores)
        squares = np.sum((calibration.slope * departures) ** 2, axis=1)
        kept.append(
            kernel_oracle.Kept(
                share=share,
                kernel=cells[chosen[0]].kernel,
                alpha=mix(within, [cells[cell].alpha for cell in chosen]),
                g=mix(within, [cells[cell].g for cell in chosen]),
                trait=trait,
                splits=splits,
                to_scores=lambda fitted: calibration(trait.family.to_scores(fitted)),
                departure=np.average(squares, weights=held_out.weights),
                limit=2 * math.sqrt(novelty_oracle.quantile(squares, held_out.weights, 0.98)),
            )
        )
    return kept


def build_model(trait, splits, held_out, cells, combine):
    family = trait.family
    losses = calibrated_losses(family, held_out)
    linear_weights, weights = choose_weights(family, held_out, losses, combine)

    honest_weights = []
    honest = np.empty_like(held_out.scores[0])
    groups = held_out.groups()
    for group in np.unique(groups):
        tested = groups == group
        judges = held_out.where(~tested)
        _, group_weights = choose_weights(family, judges, losses[:, ~tested], combine)
        honest[tested] = mix(group_weights, held_out.scores[:, tested])
        honest_weights.append(group_weights)
    calibration, added_g, honest_losses = family.finish(honest, held_out)

    kernels = kept_kernels(trait, splits, held_out, cells, weights, linear_weights, calibration)
    cells = cells[: len(KIND_OF_CELL) + (MIXTURE in held_out.kinds)]
    linear_weights = linear_weights[: len(cells)]
    b = mix(linear_weights, [cell.b for cell in cells])
    g = mix(linear_weights, [cell.g for cell in cells])
    slope = calibration.slope * family.to_scores.slope
    coef = slope * b.T / trait.column_units.sd
    covariate_coef = (slope * g[1:].T + added_g) / trait.covariate_units.sd
    score_at_means = calibration(family.to_scores(g[0]))
    offset = coef @ trait.column_units.mean + covariate_coef @ trait.covariate_units.mean
    profile = novelty_oracle.Profile(trait.raw_X, trait.weights, trait.column_units, coef, splits)
    widths = None
    if isinstance(family, Numbers):
        widths = Widths(np.sqrt(honest_losses), honest[:, 0], held_out, profile)
    fold_scores = score_folds(held_out, losses)
    if paper in held_out.dropped_kinds:
        last = PAPER + (MIXTURE in held_out.kinds)
        fold_scores[last] = fold_scores[last, 0]
    return Sweep(
        family=family,
        profile=profile,
        widths=widths,
        kernels=kernels,
        held_out=held_out,
        fold_scores=fold_scores,
        weights=weights,
        honest_weights=np.array(honest_weights),
        honest_losses=honest_losses,
        coef=coef,
        intercept=score_at_means - offset,
        covariate_coef=covariate_coef,
        inclusion_probabilities=mix(linear_weights, [cell.inclusion for cell in cells]),
        oof_loss=np.average(honest_losses, weights=held_out.weights),
        column_means=trait.column_units.mean,
    )


def default_sweep(
    family,
    X,
    y,
    splits,
    *,
    seed,
    sample_weight=None,
    covariates=None,
    n_replicates=100,
    psi=(0.1, 0.4),
    combine="stack",
    shortest_list=4000,
    longest_list=8000,
    fewest_drawn=2**17,
    drawn_per_row=500,
    paper_margin=0,
    nonlinear=False,
    most_anchors=None,
    fewest_for_a_mixture=2500,
):
    """The Sweep of one trait.

    `family` is Numbers, Classes or Survival. y is (rows,), with NaN for a number not measured.
    `splits` is a list of (train, test) arrays, which number the rows of X.
    """
    if sample_weight is None:
        sample_weight = np.ones(len(y))
    if covariates is None:
        covariates = np.empty((len(y), 0))
    if np.isscalar(psi):
        psi = (psi, psi)
    measured = (y == y) & (sample_weight > 0)
    settings = Settings(
        seed=seed,
        n_replicates=n_replicates,
        psi=psi,
        shortest_list=shortest_list,
        longest_list=longest_list,
        drawn=draw_dense_columns(*X.shape, seed, fewest_drawn, drawn_per_row),
        paper_margin=paper_margin,
        nonlinear=nonlinear,
        is_big=measured.sum() >= fewest_for_a_mixture,
        sketch_size=1024,
        anchors=kernel_oracle.draw_anchors(np.flatnonzero(measured), seed, most_anchors),
    )

    weights = copies_of(sample_weight[measured])
    trait = Trait.of(family, X[measured], y[measured], weights, covariates[measured])
    splits = [(renumber(train, measured), renumber(test, measured)) for train, test in splits]

    held_out = cross_validate(trait, splits, settings)
    cells = fit_cells(trait.fold(weights, settings, most_replicates=32))
    return build_model(trait, splits, held_out, cells, combine)
