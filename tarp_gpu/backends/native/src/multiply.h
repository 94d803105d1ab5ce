// The one matrix product, C += scale A B, on which every other kernel is built.
// Nothing is repacked: callers write B and C into scratch, whose rows hold whole vectors.
#pragma once

#include <array>

#include "simd.h"

// A patch of C stays in registers, beside one row of B's panel and one entry of A.
constexpr Index PATCH_ROWS = REGISTERS == 32 ? 5 : 4, PATCH_VECTORS = REGISTERS == 32 ? 5 : 3;
constexpr Index DEPTH = VECTOR_BYTES == 64 ? 64 : 128;  // rows of a panel, which stays in L1

template <typename Real>
struct Product {
    Real* c;
    Index c_pitch;
    const Real* a;  // entry (i, k) is a[i * a_row + k * a_step]
    Index a_row, a_step;
    const Real* b;
    Index b_pitch;
    Real scale = 1;

    Product from(Index i, Index j, Index k) const {
        const Real* entry = a + i * a_row + k * a_step;
        return {c + i * c_pitch + j, c_pitch, entry, a_row, a_step, b + k * b_pitch + j, b_pitch, scale};
    }
};

// Cache lines that the next product will need. They are fetched a few at a time during this one,
// because a burst of requests would stall the arithmetic.
struct Lookahead {
    const char* const* next = nullptr;
    const char* const* end = nullptr;
};

template <typename Real, int ROWS, int VECTORS>
void multiply_patch(const Product<Real>& p, Index depth, Lookahead& ahead) {
    constexpr Index lanes = LANES_OF<Real>;
    Vector<Real> sums[ROWS][VECTORS] = {};
    const Real *a = p.a, *b = p.b;
    const Index a_row = p.a_row, a_step = p.a_step, b_pitch = p.b_pitch;
    const char* const* line = ahead.next;
    for (Index k = 0; k < depth; ++k, a += a_step, b += b_pitch) {
        if (k % 2 && line != ahead.end) __builtin_prefetch(*line++, 0, 2);
        Vector<Real> row[VECTORS];
        UNROLL for (int v = 0; v < VECTORS; ++v) row[v] = load(b + v * lanes);
        UNROLL for (int i = 0; i < ROWS; ++i) {
            UNROLL for (int v = 0; v < VECTORS; ++v) sums[i][v] += a[i * a_row] * row[v];
        }
    }
    ahead.next = line;
    const Real scale = p.scale;
    Real* c = p.c;
    const Index c_pitch = p.c_pitch;
    UNROLL for (int i = 0; i < ROWS; ++i, c += c_pitch) {
        UNROLL for (int v = 0; v < VECTORS; ++v) {
            store(c + v * lanes, load(c + v * lanes) + scale * sums[i][v]);
        }
    }
}

template <typename Real, std::size_t... I>
constexpr auto list_patches(std::index_sequence<I...>) {
    return std::array{&multiply_patch<Real, I / PATCH_VECTORS + 1, I % PATCH_VECTORS + 1>...};
}

constexpr Index WHOLE = -(Index(1) << 40);

// C is rows x width. Given a `diagonal`, row i needs only its columns from diagonal + i on.
template <typename Real>
NOINLINE void multiply(const Product<Real>& p, Index rows, Index width, Index depth, Index diagonal = WHOLE,
              Lookahead* lookahead = nullptr) {
    static constexpr auto patches =
        list_patches<Real>(std::make_index_sequence<PATCH_ROWS * PATCH_VECTORS>());
    constexpr Index lanes = LANES_OF<Real>;
    Lookahead none;
    Lookahead& ahead = lookahead ? *lookahead : none;
    const Index vectors = ceil_div(width, lanes), panel = even_width(vectors, PATCH_VECTORS);
    const Index run = even_width(depth, DEPTH), band = even_width(rows, 240, PATCH_ROWS);
    for (Index top = 0; top < rows; top += band) {
        const Index bottom = std::min(top + band, rows);
        for (Index left = 0; left < vectors; left += panel) {
            const Index right = std::min(left + panel, vectors);
            for (Index k = 0; k < depth; k += run) {
                for (Index i = top; i < bottom; i += PATCH_ROWS) {
                    const Index first = std::max(left, (diagonal + i) / lanes);
                    if (first >= right) break;
                    const Index shape = (std::min(PATCH_ROWS, bottom - i) - 1) * PATCH_VECTORS;
                    patches[shape + right - first - 1](p.from(i, first * lanes, k),
                                                       std::min(run, depth - k), ahead);
                }
            }
            checkpoint((bottom - top) * panel * depth);
        }
    }
}

// Writes out a product, and its transpose. If those are the `same`, only its upper triangle is used.
NOINLINE inline void write_mirrored(const Scratch<double>& c, Index rows, Index width, bool same, Output<2> out,
                                    Output<2> mirror) {
    for (Index left = 0; left < width; left += LANES) {
        const Index some = std::min(LANES, width - left);
        transpose(same ? left + some : rows, some, [&](Index i, Index) { return load(c[i] + left); },
                  [&](Index j, Index i, Vec part) { narrow(mirror.data + (left + j) * mirror.strides[0] + i, part, rows - i); });
    }
    for (Index i = 0; i < rows; ++i) {
        double* row = out.data + i * out.strides[0];
        for (Index j = same ? i : 0; j < width; j += LANES) narrow(row + j, widen(c[i] + j, width - j), width - j);
    }
}
