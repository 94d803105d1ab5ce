// `Backend.walk`.
#pragma once

#include "simd.h"

constexpr Index BLOCK = 32, MOST_COMPONENTS = 8;

// The last of each vector's `totals` is its curvature, and the others are its chances.
inline void walk(Doubles<2> sides, Doubles<2> coef, Array<const float, 3> correlations, Doubles<2> log_odds,
                 Doubles<2> gains, Doubles<2> shrinkage, Doubles<1> sizes, Output<2> steps, Output<2> totals) {
    const Index V = sides.size(), width = sides.shape[1], M = gains.shape[1];
    require(coef.has_shape(V, width) && steps.has_shape(V, width) && sizes.size() == V && M <= MOST_COMPONENTS &&
                correlations.has_shape(ceil_div(width, BLOCK), BLOCK, BLOCK) && totals.has_shape(V, M + 1) &&
                log_odds.has_shape(V, M) && gains.size() == V && shrinkage.has_shape(V, M),
            "the prior does not fit the coefficients");
    for (Index v = 0; v < V; ++v) {
        double* sums = totals[v].data;
        std::fill_n(sums, M + 1, 0.0);
        for (Index first = 0; first < width; first += BLOCK) {
            const Index count = std::min(BLOCK, width - first);
            double taken[BLOCK] = {}, odds[MOST_COMPONENTS];
            for (Index j = 0; j < count; ++j) {
                const double old = coef[v][first + j], b = sides[v][first + j] - taken[j] + sizes[v] * old;
                for (Index m = 0; m < M; ++m) odds[m] = log_odds[v][m] + gains[v][m] * b * b;
                const double peak = *std::max_element(odds, odds + M);
                double whole = 0, shrunk = 0;
                for (Index m = 0; m < M; ++m) whole += odds[m] = odds[m] == peak ? 1 : std::exp(odds[m] - peak);
                for (Index m = 0; m < M; ++m) {
                    odds[m] *= 1 / whole;
                    sums[m] += odds[m];
                    shrunk += odds[m] * shrinkage[v][m];
                }
                const double step = sizes[v] * (steps[v][first + j] = b * shrunk - old);
                const float* row = correlations[first / BLOCK][j].data;
                for (Index i = 0; i < BLOCK; i += LANES) store(taken + i, load(taken + i) + step * widen(row + i));
            }
            for (Index j = 0; j < count; ++j) sums[M] += steps[v][first + j] * taken[j];
        }
        checkpoint(BLOCK * width);
    }
}
