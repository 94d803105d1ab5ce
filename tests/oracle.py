"""The method in its plainest form. It imports nothing from the product."""

import math

import numpy as np
from scipy import optimize, stats

MASK = 2**64 - 1


def splitmix(state, index):
    """Output number `index` of SplitMix64, in Python's integers."""
    z = (state + (index + 1) * 0x9E3779B97F4A7C15) & MASK
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & MASK
    return z ^ z >> 31


def key(seed, purpose, index):
    return splitmix(splitmix(splitmix(0, seed), purpose), index)


def unit(word):
    return ((word >> 12) + 0.5) / 2**52


def screening_uniform(seed, replicate, column):
    word, place = splitmix(key(seed, 2, replicate // 32), column), replicate % 32
    smallest = 1 - (1 - unit(word)) ** (1 / 32)
    other = (splitmix(word, place // 2) >> 32 * (place % 2)) % 2**32 / 2**32
    return smallest if place == word % 32 else smallest + (1 - smallest) * other


def sign(seed, replicate, row, column, psi):
    word = splitmix(splitmix(key(seed, 3, replicate), column), row // 4)
    draw, threshold = (word >> 16 * (row % 4)) % 2**16, round(psi * 2**16)
    return (draw < threshold) - (draw >= 2**16 - threshold)


def standardise(values, reference):
    return (values - reference.mean(axis=0)) / reference.std(axis=0, ddof=1)


def correlations(X, y):
    return np.abs([np.corrcoef(column, y)[0, 1] for column in X.T])


def gaussian(Z, y, Z_new, precision, a=0.02, b=0.02):
    """The conjugate posterior by plain linear algebra."""
    A = Z.T @ Z + np.diag(np.broadcast_to(precision, Z.shape[1]))
    inverse, df = np.linalg.inv(A), len(y) + 2 * a
    mu = np.linalg.solve(A, Z.T @ y)  # the inverse loses digits here when Z is short of rank
    s2 = (y @ y - mu @ A @ mu + 2 * b) / df
    new_scale = s2 * (np.eye(len(Z_new)) + Z_new @ inverse @ Z_new.T)
    return {
        "mu": mu,
        "scale": s2 * inverse,
        "df": df,
        "s2": s2,
        "loc": Z_new @ mu,
        "new": new_scale,
    }


def members(model, X, y, X_new, tau=1.0, a=0.02, b=0.02):
    """Each replicate's posterior, from only its columns and R."""
    Xs, Ns, ys = standardise(X, X), standardise(X_new, X), standardise(y, y)
    for index in range(model.n_replicates):
        r = model.replicate(index)
        Z, Z_new = Xs[:, r.columns] @ r.projection.T, Ns[:, r.columns] @ r.projection.T
        yield r, gaussian(Z, ys, Z_new, tau**-2.0, a, b)


def mixture(fits, y, level):
    """Mean, sd and the paper's interval, in y's units."""
    df, loc = fits[0]["df"], np.array([fit["loc"] for fit in fits])
    scale = np.sqrt([np.diag(fit["new"]) for fit in fits])
    ends = np.mean(stats.t.interval(level, df, loc, scale), axis=1).T
    variance = stats.t.var(df, loc, scale).mean(axis=0) + loc.var(axis=0)
    size = y.std(ddof=1)
    return y.mean() + size * loc.mean(axis=0), size * np.sqrt(variance), y.mean() + size * ends


def glm_log_posterior(theta, D, y, precision, family):
    eta = theta @ D.T
    cumulant = np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)
    return (y * eta - cumulant).sum(axis=-1) - (precision * theta**2).sum(axis=-1) / 2


def glm_mode(D, y, precision, family):
    """By BFGS, then a root finder on the gradient for the last digits."""

    def gradient(theta):
        mean = np.exp(D @ theta) if family == "poisson" else stats.logistic.cdf(D @ theta)
        return D.T @ (mean - y) + precision * theta

    def objective(theta):
        return -glm_log_posterior(theta, D, y, precision, family)

    rough = optimize.minimize(objective, np.zeros(D.shape[1]), jac=gradient, method="BFGS").x
    return optimize.root(gradient, rough, tol=1e-13).x


def default_delta(n, p):
    return max(0, (1 + math.log(p / n)) / 2)


def efron_curves(eta, events, times, new_eta, at):
    """Survival (new rows, at). Each of d tied events removes a d-th of their risk from the set."""
    hazards = np.zeros(len(at))
    for time in np.unique(times[events > 0]):
        tied, at_risk = np.exp(eta[(times == time) & (events > 0)]), np.exp(eta[times >= time])
        jump = sum(1 / (at_risk.sum() - k * tied.mean()) for k in range(len(tied)))
        hazards += jump * (np.asarray(at) >= time)
    return np.exp(-np.outer(np.exp(new_eta), hazards))
