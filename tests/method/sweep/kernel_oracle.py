"""The kernels of specification.md, pair by pair. It imports nothing from the product."""

import numpy as np

from tests import oracle as stream
from tests.method.novelty_oracle import quantile


def draw_anchors(rows, seed, most):
    """Booleans, for these rows of X."""
    keys = np.array([stream.key(seed, 7, int(row)) for row in rows], dtype=np.uint64)
    return keys <= np.sort(keys)[:most][-1]


class Kernel:
    """Between any rows and the anchors. X is standardised, and v is in proportion to the shares."""

    def __init__(self, X, anchors, v, rates, settings):
        self.v = v / v.sum()
        self.rates = rates
        self.is_anchor = anchors
        self.R = np.zeros((len(v), settings.sketch_size))
        for j in np.flatnonzero(v):
            sign = 1 if stream.unit(stream.key(settings.seed, 6, int(j))) < 0.5 else -1
            self.R[j, j % settings.sketch_size] = sign * np.sqrt(self.v[j])
        self.Z = X[anchors] @ self.R

    def distances(self, X, dtype=float):
        """(rows, anchors), squared. The anchors' sketch is rounded to the dtype."""
        differences = (X @ self.R)[:, None] - self.Z.astype(dtype)
        return np.sum(differences**2, axis=2)

    def at(self, X, dtype=float):
        D = self.distances(X, dtype)
        return np.mean([np.exp(-r * D) / (1 - np.exp(-2 * r)) for r in self.rates], axis=0)


class Kept:
    """A kernel kind in the model. Its methods take X in the user's units."""

    def __init__(self, share, kernel, alpha, g, trait, splits, to_scores, departure, limit):
        self.share = share
        self.kernel = kernel
        self.alpha = alpha
        self.g = g
        self.trait = trait
        self.to_scores = to_scores
        self.departure = departure
        self.limit = limit
        D = kernel.distances(trait.X)
        nearest = []
        for train, test in splits:
            is_trained_on = np.isin(np.flatnonzero(kernel.is_anchor), train)
            nearest.extend(D[test][:, is_trained_on].min(axis=1))
        tested = np.concatenate([test for _, test in splits])
        self.reach = quantile(np.array(nearest), trait.weights[tested], 0.95)

    def as_seen(self, X):
        return self.trait.column_units.standardise(X), np.float32

    def nearness(self, X):
        beyond = self.kernel.distances(*self.as_seen(X)).min(axis=1) - self.reach
        return np.exp(-(np.maximum(beyond, 0) ** 2))

    def difference(self, X, covariates, linear):
        """From the linear prediction, and the belief in it."""
        fitted = self.kernel.at(*self.as_seen(X)) @ self.alpha + self.g[0]
        if covariates is not None:
            fitted += self.trait.covariate_units.standardise(covariates) @ self.g[1:]
        d = self.to_scores(fitted) - linear
        return d, np.minimum(self.limit / np.linalg.norm(d, axis=1), 1) ** 2

    def move(self, X, covariates, linear):
        d, belief = self.difference(X, covariates, linear)
        return self.share * (self.nearness(X) * belief)[:, None] * d

    def hidden_sd(self, X, covariates, linear, usual_share):
        _, belief = self.difference(X, covariates, linear)
        nearness = self.nearness(X)
        lost = np.maximum(np.isnan(X[:, self.trait.column_units.varies]).mean(1) - usual_share, 0)
        return self.share * np.sqrt(
            ((1 - nearness) ** 2 + nearness**2 * lost * (2 - lost)) * self.departure
            + (nearness * (1 - belief) * self.limit) ** 2
        )
