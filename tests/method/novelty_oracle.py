"""Novelty and lost signal, a row at a time, from "New rows" in specification.md.

It imports nothing from the product, and is for rows without wild values.
"""

import math

import numpy as np

from tests import oracle as stream


def quantile(values, weights, share):
    for value in np.sort(values):
        if weights[values <= value].sum() >= (share - 1e-9) * weights.sum():
            return value
    raise AssertionError


def typical(values, weights):
    return max(quantile(values, weights, 0.5), np.average(values, weights=weights) / 10)


def robust_shares(rows, weights):
    squares = (rows**2).sum(axis=1)
    longest = 2 * quantile(squares, weights, 0.5)
    return weights / weights.sum() * np.minimum(longest / squares, 1) ** 3


class Plane:
    def __init__(self, z, weights, g, start):
        self.g = g
        self.centre = np.average(g * z, axis=0, weights=weights)
        d = g * z - self.centre
        C = d.T @ (robust_shares(d, weights)[:, None] * d)
        basis = np.linalg.qr(C @ np.linalg.qr(C @ start)[0])[0]
        variances, rotation = np.linalg.eigh(basis.T @ C @ basis)
        has_variance = variances > 1e-9 * np.trace(C)
        self.variances = variances[has_variance]
        self.directions = basis @ rotation[:, has_variance]
        self.residual = np.trace(C) - self.variances.sum()

    def measure(self, z):
        """One row's across, within and P. It has NaN at its gaps."""
        present = ~np.isnan(z)
        d = (self.g * z - self.centre)[present]
        U = self.directions[present]
        P = np.sum(self.g[present] ** 2) / np.sum(self.g**2)
        noise = 0 if present.all() else self.residual / len(z)
        scores = np.linalg.solve(U.T @ U + np.diag(noise / self.variances), U.T @ d)
        within = np.mean(scores**2 / self.variances) if len(scores) else 0
        return np.sum((d - U @ scores) ** 2) / P, within, P


class Profile:
    def __init__(self, X, weights, units, coef, splits):
        self.units = units
        self.effects = (coef * units.sd).T  # (p, responses)
        self.choose_columns()
        z = self.standardise(X)
        filled = np.nan_to_num(z)

        r = min(16, len(np.unique(filled, axis=0)) // 4, len(self.g) // 2)
        words = [
            [stream.splitmix(stream.splitmix(0, int(j)), i) for i in range(r)] for j in self.watched
        ]
        start = np.array([[stream.unit(word) - 0.5 for word in row] for row in words])
        start = self.g[:, None] * start.reshape(len(self.g), r)
        self.plane = Plane(filled, weights, self.g, start)

        rows = np.concatenate([test for _, test in splits])
        w = weights[rows]
        measures = []
        for train, test in splits:
            plane = Plane(filled[train], weights[train], self.g, start)
            is_unseen = (np.ptp(filled[train], axis=0) == 0) & ~np.isnan(z)
            seen = np.where(is_unseen, filled[train[0]], z)
            measures += [plane.measure(seen[row]) for row in test]
        across, within, P = np.transpose(measures)
        within_all = np.array([self.plane.measure(z[row])[1] for row in rows])
        self.A = max(typical(across, w), self.plane.residual / 2)
        self.W = max(typical(within, w), typical(within_all, w))
        self.c = 1
        self.c = typical(self.combine(across, within, 1) ** 2, w)

        self.held_out_novelty = self.combine(across, within, P)
        logs = np.log(self.held_out_novelty)
        median = quantile(logs, w, 0.5)
        self.reported_novelty = 1.5 * math.exp(median + 3 * quantile(logs - median, w, 0.95))

        shares = robust_shares(self.g * filled, weights)
        scores = (self.g * filled - self.plane.centre) @ self.plane.directions
        covariances = filled.T @ (shares[:, None] * scores)
        self.loadings = covariances / np.sqrt(np.outer(shares @ filled**2, self.plane.variances))
        # The unwatched columns of a training row are taken to have its watched ones' share of gaps.
        unwatched = np.sum(self.effects[~self.is_watched] ** 2)
        lost = [self.variance(gaps, unwatched * gaps.mean()) for gaps in np.isnan(z[rows])]
        self.usual_loss = np.average(lost, weights=w)
        whole = self.variance(np.ones(len(self.g), dtype=bool), unwatched)
        self.usual_share = quantile(np.minimum(np.array(lost) / whole, 1), w, 0.95)

    def choose_columns(self):
        e = np.linalg.norm(self.effects, axis=1)
        self.is_watched = self.units.varies
        g = np.ones(len(e))
        if self.units.varies.sum() > 500:
            t = np.sort(e)[-501]
            self.is_watched = e > t
            g = 1 - t / np.maximum(e, 1e-300)
        self.watched = np.flatnonzero(self.is_watched)
        self.g = g[self.watched]

    def standardise(self, X):
        return ((X - self.units.mean) / self.units.sd)[:, self.watched]

    def combine(self, across, within, P):
        if self.W == 0:  # the plane has no direction
            squared = across / self.A
        else:
            squared = 2 / 3 * across / self.A + 1 / 3 * within / self.W
        return np.sqrt(P * squared / self.c + 1 - P)

    def novelty(self, X):
        return np.array([self.combine(*self.plane.measure(z)) for z in self.standardise(X)])

    def variance(self, chosen, unwatched):
        """Of the terms of some watched columns, and of others whose e^2 add up to `unwatched`."""
        e = self.effects[self.watched]
        together = e[chosen].T @ self.loadings[chosen]
        together += unwatched / np.sum(e**2) * e.T @ self.loadings
        alone = np.maximum(1 - np.sum(self.loadings**2, axis=1), 0) * np.sum(e**2, axis=1)
        return np.sum(together**2) + alone[chosen].sum() + unwatched

    def added_variance(self, X):
        lost = [
            self.variance(gaps[self.watched], np.sum(self.effects[gaps & ~self.is_watched] ** 2))
            for gaps in np.isnan(X)
        ]
        return np.maximum(np.array(lost) - self.usual_loss, 0)
