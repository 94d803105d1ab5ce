// A block of X times one vector, in the pass that also finds its rows with a stray value.
#pragma once

#include "simd.h"

// Each column's coefficient, and the values that it may take.
struct Terms {
    const double *coef, *centre, *radius;

    Terms from(Index j) const { return {coef + j, centre + j, radius + j}; }
};

constexpr Index TERM_RUN = 8192;  // columns whose terms stay in L2 while all the rows use them
constexpr Index ROW_RUN = 4096;   // rows whose sums stay in L2 while all the columns add to them

// 1 in each lane that is outside its range, or is NaN.
INLINE Vec strays_in(Vec values, Vec centre, Vec radius) {
    const Vec distance = Vec(Words(values - centre) & (~std::uint64_t{} >> 1));
    return distance <= radius ? Vec{} : all(1);
}

template <int ROWS, typename T>
INLINE void add_rows(const T* x, Index down, Index width, Terms terms, double* products, double* strays) {
    Vec sums[ROWS] = {}, counts[ROWS] = {};
    auto add = [&](Index j, Index count) __attribute__((always_inline)) {
        const Vec coef = widen(terms.coef + j, count);
        const Vec centre = widen(terms.centre + j, count);
        const Vec radius = widen(terms.radius + j, count);
        UNROLL for (int i = 0; i < ROWS; ++i) {
            const Vec values = widen(x + i * down + j, count);
            sums[i] += coef * values;
            counts[i] += strays_in(values, centre, radius);
        }
    };
    Index j = 0;
    for (; j + LANES <= width; j += LANES) add(j, LANES);
    if (j < width) add(j, width - j);
    for (int i = 0; i < ROWS; ++i) {
        for (Index lane = 0; lane < LANES; ++lane) {
            products[i] += sums[i][lane];
            strays[i] += counts[i][lane];
        }
    }
}

template <typename T>
NOINLINE void along_rows(const T* x, Index n, Index k, Index down, Terms terms, double* products, double* strays) {
    for (Index first = 0; first < k; first += TERM_RUN) {
        const Index width = std::min(TERM_RUN, k - first);
        const Terms run = terms.from(first);
        Index i = 0;
        for (; i + 4 <= n; i += 4) add_rows<4>(x + i * down + first, down, width, run, products + i, strays + i);
        for (; i < n; ++i) add_rows<1>(x + i * down + first, down, width, run, products + i, strays + i);
    }
}

// `sums` and `counts` have room for whole vectors.
template <int COLUMNS, typename T>
INLINE void add_columns(const T* x, Index across, Index rows, Terms terms, double* sums, double* counts) {
    auto add = [&](Index i, Index count) __attribute__((always_inline)) {
        Vec sum = load(sums + i), strays = load(counts + i);
        UNROLL for (int j = 0; j < COLUMNS; ++j) {
            const Vec values = widen(x + j * across + i, count);
            sum += terms.coef[j] * values;
            strays += strays_in(values, all(terms.centre[j]), all(terms.radius[j]));
        }
        store(sums + i, sum);
        store(counts + i, strays);
    };
    Index i = 0;
    for (; i + LANES <= rows; i += LANES) add(i, LANES);
    if (i < rows) add(i, rows - i);
}

template <typename T>
NOINLINE void along_columns(const T* x, Index n, Index k, Index across, Terms terms, double* products, double* strays) {
    for (Index top = 0; top < n; top += ROW_RUN) {
        const Index rows = std::min(ROW_RUN, n - top);
        double sums[ROW_RUN] = {}, counts[ROW_RUN] = {};
        Index j = 0;
        for (; j + 4 <= k; j += 4) add_columns<4>(x + j * across + top, across, rows, terms.from(j), sums, counts);
        for (; j < k; ++j) add_columns<1>(x + j * across + top, across, rows, terms.from(j), sums, counts);
        std::copy_n(sums, rows, products + top);
        std::copy_n(counts, rows, strays + top);
    }
}

// See `Backend.multiply`. Either the rows or the columns must be contiguous.
inline void multiply_block(Block block, Doubles<1> coef, Doubles<1> centre, Doubles<1> radius, Output<1> products,
                           Output<1> strays) {
    const Index n = block.shape[0], k = block.shape[1], down = block.strides[0], across = block.strides[1];
    require(coef.size() == k && centre.size() == k && radius.size() == k && products.size() == n && strays.size() == n,
            "the vectors do not fit the block");
    require(across == 1 || down == 1 || n < 2 || k < 2, "the block is not contiguous either way");
    std::fill_n(products.data, n, 0.0);
    std::fill_n(strays.data, n, 0.0);
    const Terms terms{coef.data, centre.data, radius.data};
    block.visit([&](auto* x) {
        if (across == 1 || k < 2) along_rows(x, n, k, down, terms, products.data, strays.data);
        else along_columns(x, n, k, across, terms, products.data, strays.data);
    });
}
