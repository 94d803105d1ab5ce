"""Choosing a few columns that reproduce a linear model's predictions. On the host.

For the model's coefficients b and the columns' covariance S, the few have the coefficients c that
minimise (c - b)'(S + spread I)(c - b). A spread above 0 keeps them near the model's own columns.
"""

from __future__ import annotations

import numpy as np

_TIE = 1e-6  # gains this near the best go by the columns' order, and not by their rounding
_EXPLAINED = 1e-9  # of a column's variance: if the chosen ones leave less, it adds nothing


def choose(
    covariances: np.ndarray,  # (S, k, k)
    sides: np.ndarray,  # (S, T, k): S b, over all the model's columns
    coef: np.ndarray,  # (S, T, k): b
    spreads: np.ndarray,  # (W,)
    size: int,
    least_gains: np.ndarray,  # (S,)
) -> np.ndarray:
    """(W, S, size): places among the k, in the order of choice. It is -1 once no gain is left."""
    k = covariances.shape[1]
    way, system = np.indices((len(spreads), len(covariances))).reshape(2, -1)
    count, every, spread = len(way), np.arange(len(way)), spreads[way]
    variances = covariances.diagonal(axis1=1, axis2=2)[system]
    left = np.where(variances > _EXPLAINED, variances + spread[:, None], 0)
    sides = sides[system] + spread[:, None, None] * coef[system]
    factor = np.zeros((count, size, k))  # the Cholesky factor's columns, one for each choice
    order = np.full((count, size), -1)
    is_going = np.ones(count, dtype=bool)
    for step in range(size):
        gains = np.einsum("stk,stk->sk", sides, sides) / np.where(left > _EXPLAINED, left, np.inf)
        best = gains.max(axis=1)
        is_going &= best > least_gains[system]
        if not is_going.any():
            break
        place = (gains >= (1 - _TIE) * best[:, None]).argmax(axis=1)
        order[is_going, step] = place[is_going]
        column = covariances[system, place]
        column -= (factor[every, :step, place][:, None] @ factor[:, :step])[:, 0]
        column[every, place] += spread
        root = np.sqrt(np.where(is_going, left[every, place], np.inf))[:, None]
        factor[:, step] = column = column / root
        sides -= (sides[every, :, place] / root)[:, :, None] * column[:, None]
        left -= column**2
        left[every, place] = 0
    return order.reshape(len(spreads), -1, size)


def refit(
    covariances: np.ndarray, sides: np.ndarray, coef: np.ndarray, spread: float, order: np.ndarray
) -> np.ndarray:
    """(S, T, k): c, which is 0 outside the `order`."""
    count, responses, k = sides.shape
    order = order[:, : max((order >= 0).sum(axis=1).max(), 1)]
    every, is_real = np.arange(count)[:, None], order >= 0
    matrices = covariances[every[:, :, None], order[:, :, None], order[:, None]]
    matrices *= is_real[:, :, None] & is_real[:, None]
    matrices += spread * np.eye(order.shape[1])
    answers = np.zeros((count, k + 1, responses))  # the last takes those of -1
    own_sides = (sides + spread * coef)[every, :, order]
    answers[every, order] = np.linalg.solve(matrices, own_sides)
    return answers[:, :k].swapaxes(1, 2)
