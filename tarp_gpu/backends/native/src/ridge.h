// The default sweep's small ridge regressions. Each stays in the cache from start to end.
#pragma once

#include <numeric>

#include "solves.h"

// See `Backend.normal_equations`. The `Projector` is rows (r,), roots (B, r) and basis (B, q, r).
inline void normal_equations(Integers<1> rows, Doubles<2> roots, Doubles<3> basis, Doubles<3> features, Doubles<3> y,
                             Integers<1> sizes, Output<3> matrices, Output<3> sides) {
    const Index B = y.size(), T = y.shape[1], r = rows.size(), q = basis.shape[1];
    const Index K = features.shape[1], n = features.shape[2];
    require(roots.has_shape(B, r) && basis.has_shape(B, q, r) && y.has_shape(B, T, r) && within(rows, n) &&
                (features.size() == B || features.size() == 1) && sizes.size() == B && within(sizes, K + 1) &&
                matrices.has_shape(B, K, K) && sides.has_shape(B, T, K),
            "the features do not fit the projector");
    // A row of these holds one sample's features. `residuals` has its responses after them.
    Scratch<double> turned(n, K), along(q, K), residuals(r, K + T), a(K, K + T), u(q, r);
    std::vector<Index> trained_rows(r);
    residuals.clear(r);
    for (Index b = 0; b < B; ++b) {
        const Doubles<2> own = features[features.size() > 1 ? b : 0];
        const double* root = roots[b].data;
        const Index k = sizes[b];
        transpose(k, n, [&](Index i, Index j) { return widen(own[i].data + j, n - j); },
                  [&](Index j, Index i, Vec some) { store(turned[j] + i, some); });
        Index trained = 0;
        for (Index i = 0; i < r; ++i) {
            if (!root[i]) continue;
            const double *x = turned[rows[i]], factor = root[i];
            double* out = residuals[trained];
            for (Index j = 0; j < k; j += LANES) store(out + j, factor * load(x + j));
            for (Index c = 0; c < q; ++c) u[c][trained] = basis[b][c][i];
            trained_rows[trained++] = i;
        }
        along.clear(q);
        multiply(Product<double>{along[0], along.pitch, u[0], u.pitch, 1, residuals[0], residuals.pitch}, q, k, trained);
        multiply(Product<double>{residuals[0], residuals.pitch, u[0], 1, u.pitch, along[0], along.pitch, -1}, trained, k, q);
        for (Index t = 0; t < T; ++t) {
            const double* response = y[b][t].data;
            for (Index i = 0; i < trained; ++i) residuals[i][k + t] = response[trained_rows[i]];
        }
        a.clear(k);
        const Product<double> product{a[0], a.pitch, residuals[0], 1, residuals.pitch, residuals[0], residuals.pitch};
        multiply(product, k, k + T, trained, /*diagonal=*/0);
        if (k < K) {
            for (Index i = 0; i < K; ++i) std::fill_n(matrices[b][i].data, K, 0.0);
        }
        write_mirrored(a, k, k, /*same=*/true, matrices[b], matrices[b]);  // it is its own transpose
        for (Index t = 0; t < T; ++t) {
            double* side = sides[b][t].data;
            for (Index i = 0; i < K; ++i) side[i] = i < k ? a[i][k + t] : 0;
        }
    }
}

// See `Backend.residual_grams`, and `cpu/ridge.py` for the formula. It works in place.
inline void residual_grams(Doubles<2> roots, Doubles<3> basis, Output<3> grams) {
    const Index B = roots.size(), r = roots.shape[1], q = basis.shape[1];
    require(basis.has_shape(B, q, r) && grams.has_shape(B, r, r), "the matrices do not fit the projector");
    Scratch<double> m(r, r), root(1, r), u(q, r), h(q, r), inner(1, q);
    for (Index b = 0; b < B; ++b) {
        copy_padded(roots[b].data, r, root[0]);
        for (Index c = 0; c < q; ++c) copy_padded(basis[b][c].data, r, u[c]);
        for (Index i = 0; i < r; ++i) {
            const double* row = grams[b][i].data;
            for (Index j = 0; j < r; j += LANES) store(m[i] + j, widen(row + j, r - j) * load(root[0] + j) * root[0][i]);
        }
        h.clear(q);
        multiply(Product<double>{h[0], h.pitch, u[0], u.pitch, 1, m[0], m.pitch}, q, r, r);
        for (Index c = 0; c < q; ++c) {
            for (Index d = 0; d < q; ++d) inner[0][d] = std::inner_product(h[c], h[c] + r, u[d], 0.0);
            multiply(Product<double>{h[c], h.pitch, inner[0], 0, 1, u[0], u.pitch, -0.5}, 1, r, q);
        }
        for (Index i = 0; i < r; ++i) {
            double* row = grams[b][i].data;
            for (Index j = 0; j < r; j += LANES) {
                Vec taken = {};
                for (Index c = 0; c < q; ++c) taken += u[c][i] * load(h[c] + j) + h[c][i] * load(u[c] + j);
                narrow(row + j, load(m[i] + j) - taken, r - j);
            }
        }
    }
}

// x becomes L'^-1 times column `side` of what `factorise` left. It is padded with zeros.
inline void substitute_back(const Scratch<double>& a, Index order, Index side, double* x) {
    std::fill_n(x, round_up(order, LANES), 0.0);
    for (Index i = order - 1; i >= 0; --i) {
        Vec known = {};
        for (Index j = (order - 1) / LANES * LANES; j + LANES > i; j -= LANES) known += load(a[i] + j) * load(x + j);
        x[i] = (a[i][side] - total(known)) / a[i][i];
    }
}

// See `Backend.ridge`, for a few responses. `scales` has ones in place of None, and `penalties` is (B, C).
inline void ridge(Doubles<3> matrices, Doubles<3> sides, Doubles<2> scales, Doubles<2> penalties, Output<3> out) {
    const Index B = sides.size(), T = sides.shape[1], M = sides.shape[2], C = penalties.shape[1];
    require((matrices.has_shape(B, M, M) || matrices.has_shape(1, M, M)) && scales.has_shape(B, M) &&
                penalties.size() == B && out.has_shape(B, C * T, M),
            "the equations' arrays do not agree");
    Scratch<double> a(M, M + T), x(1, M), scale(1, M);
    a.clear(M);
    for (Index b = 0; b < B; ++b) {
        copy_padded(scales[b].data, M, scale[0]);
        const bool is_scaled = std::count(scale[0], scale[0] + M, 1.0) < M;
        const Doubles<2> side = sides[b];
        for (Index c = 0; c < C; ++c) {
            const double penalty = penalties[b][c];
            turn_lower(matrices[matrices.size() > 1 ? b : 0], a);
            for (Index i = 0; i < M; ++i) {
                double *row = a[i], *across = scale[0], down = across[i];
                for (Index j = i - i % LANES; is_scaled && j < M; j += LANES) {
                    store(row + j, load(row + j) * (down * load(across + j)));
                }
                row[i] += penalty;
                for (Index t = 0; t < T; ++t) row[M + t] = side.data[t * side.strides[0] + i] * down;
            }
            factorise(0, M, a, M + T);
            for (Index t = 0; t < T; ++t) {
                substitute_back(a, M, M + t, x[0]);
                double* answer = out[b][c * T + t].data;
                for (Index i = 0; i < M; ++i) answer[i] = x[0][i] * scale[0][i];
            }
        }
    }
}
