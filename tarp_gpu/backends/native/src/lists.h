// Products of some columns of a tile, in its first fold's units: with themselves, and with vectors.
// The columns are read where they lie, in their own dtype, and standardised on the way.
#pragma once

#include "products.h"

inline void check_list(const Tile& tile, Integers<1> positions) {
    tile.check();
    require(tile.folds() > 0 && within(positions, tile.width()), "a listed column is not in the tile");
}

// Some samples of a run of listed columns, standardised and scaled, with a column to each row.
class Panel {
public:
    Scratch<double> values;

    Panel(const Tile& tile, Integers<1> samples)
        : values(DEPTH, samples.size() + LANES), tile(tile), first(samples[0]),
          extent(samples[samples.size() - 1] + 1 - first), wanted(ceil_div(extent, LANES)) {
        values.clear(DEPTH);
        for (Index i = 0; i < samples.size(); ++i) {
            wanted[(samples[i] - first) / LANES] |= 1u << (samples[i] - first) % LANES;
        }
    }

    static bool accepts(const Tile& tile, Integers<1> samples) {
        const Index* end = samples.data + samples.size();
        return samples.size() > 0 && within(samples, tile.samples()) &&
               std::adjacent_find(samples.data, end, std::greater_equal<>()) == end;
    }

    NOINLINE void fill(const Index* positions, const double* scales, Index depth) {
        tile.values.visit([&](auto* data) __attribute__((always_inline)) {
            for (Index k = 0; k < depth; ++k) {
                const Index j = positions[k];
                const auto* x = data + j * tile.values.strides[0] + first;
                const double mean = tile.mean.data[j], weight = tile.weight.data[j] * scales[k];
                if (tile.gaps) pick<true>(x, mean, weight, values[k]);
                else pick<false>(x, mean, weight, values[k]);
            }
        });
    }

    // Appends the cache lines that `fill` will read for these columns.
    void list_lines(const Index* positions, Index depth, std::vector<const char*>& lines) const {
        const Index size = tile.values.itemsize(), each = ceil_div(extent * size, LINE);
        const Index start = lines.size();
        lines.resize(start + depth * (each + 3));
        const char** line = lines.data() + start;
        for (Index k = 0; k < depth; ++k) {
            const Index offset = (positions[k] * tile.values.strides[0] + first) * size;
            const char* x = static_cast<const char*>(tile.values.data) + offset;
            for (Index i = 0; i < each; ++i) *line++ = x + i * LINE;
            *line++ = x + extent * size - 1;
            *line++ = reinterpret_cast<const char*>(tile.mean.data + positions[k]);
            *line++ = reinterpret_cast<const char*>(tile.weight.data + positions[k]);
        }
    }

private:
    const Tile& tile;
    const Index first, extent;
    std::vector<unsigned> wanted;  // for each vector of samples from `first` on, a bit for each lane

    template <bool GAPS, typename T>
    INLINE void pick(const T* x, double mean, double weight, double* out) const {
        const unsigned* lanes = wanted.data();
        const Index count = extent;
        const auto standard = [=](Vec raw) { return centred<GAPS, T>(raw, mean) * weight; };
        Index i = 0;
        for (; i + LANES < count; i += LANES) out = append_lanes(out, standard(widen(x + i)), *lanes++);
        append_lanes(out, standard(widen(x + i, count - i)), *lanes);
    }
};

constexpr Index CACHED_TILE = 1 << 20;  // bytes. Such a tile stays in L2, and need not be fetched

// The same block of each list's `Backend.list_gram`, small enough to stay in L2, and its mirror image.
// A block on the diagonal has the `same` samples down and across, and only half of it is computed.
inline void list_gram(Tile tile, Integers<2> positions, Doubles<2> scales, Integers<1> down, Integers<1> across,
                      bool same, Output<3> out, Output<3> mirror) {
    const Index rows = down.size(), width = across.size(), B = positions.size(), count = positions.shape[1];
    require(scales.has_shape(B, count) && Panel::accepts(tile, down) && Panel::accepts(tile, across) &&
                out.has_shape(B, rows, width) && mirror.has_shape(B, width, rows) && (!same || rows == width),
            "the output does not fit the samples");
    Panel right(tile, across), left(tile, down);
    Scratch<double> sums(rows, width);
    const Scratch<double>&a = same ? right.values : left.values, &b = right.values;
    const Product<double> product{sums[0], sums.pitch, a[0], 1, a.pitch, b[0], b.pitch};
    std::vector<const char*> lines;
    const bool is_cached = tile.width() * tile.samples() * tile.values.itemsize() <= CACHED_TILE;
    for (Index list = 0; list < B; ++list) {
        check_list(tile, positions[list]);
        sums.clear(rows);
        for (Index k = 0; k < count; k += DEPTH) {
            const Index depth = std::min(DEPTH, count - k), *some = positions[list].data + k;
            lines.clear();
            for (Panel* panel : {&right, &left}) {
                panel->fill(some, scales[list].data + k, depth);
                if (!is_cached) panel->list_lines(some + depth, std::min(DEPTH, count - k - depth), lines);
                if (same) break;
            }
            Lookahead ahead{lines.data(), lines.data() + lines.size()};
            multiply(product, rows, width, depth, same ? 0 : WHOLE, &ahead);
        }
        write_mirrored(sums, rows, width, same, out[list], mirror[list]);
    }
}

template <bool GAPS, typename T>
INLINE double fourth_moment(const T* x, Index n, double mean, double weight, const double* row_weights) {
    Vec sums = {};
    for (Index i = 0; i < n; i += LANES) {
        const Vec weights = widen(row_weights + i, n - i);  // 0 past n
        const Vec z = centred<GAPS, T>(widen(x + i, n - i), mean) * weight;
        const Vec squares = z * z;
        sums += weights * squares * squares;
    }
    return total(sums);
}

// `Backend.fourth_moments`.
inline void fourth_moments(Tile tile, Doubles<1> row_weights, Output<1> out) {
    const Index n = tile.samples();
    tile.check();
    require(tile.folds() > 0 && row_weights.size() == n && out.size() == tile.width(), "the weights do not fit the tile");
    tile.values.visit([&](auto* data) {
        for (Index j = 0; j < tile.width(); ++j) {
            const auto* x = data + j * tile.values.strides[0];
            const double mean = tile.mean.data[j], weight = tile.weight.data[j];
            out.data[j] = tile.gaps ? fourth_moment<true>(x, n, mean, weight, row_weights.data)
                                    : fourth_moment<false>(x, n, mean, weight, row_weights.data);
        }
    });
}

// A strip of columns stays in L2 between its two uses, and a stretch of the vectors stays in L1
// while the strip's columns pass over it, a few side by side.
constexpr Index STRIP = 16, STRETCH = 512, ABREAST = REGISTERS / 8;

template <typename T, bool GAPS>
class ColumnStrip {
public:
    // Past the end of the list, it repeats the last column with a weight of 0.
    ColumnStrip(const Tile& tile, const T* data, Integers<1> positions, Index first)
        : width(round_up(std::min(STRIP, positions.size() - first), ABREAST)), n(tile.samples()) {
        const auto place = [&](Index k) { return positions[std::min(k, positions.size() - 1)]; };
        for (Index k = 0; k < width; ++k) {
            const Index j = place(first + k);
            columns[k] = data + j * tile.values.strides[0];
            const Index upcoming = place(first + STRIP + k);
            next[k] = data + upcoming * tile.values.strides[0];
            fetch(tile.mean.data, upcoming);
            fetch(tile.weight.data, upcoming);
            means[k] = tile.mean.data[j];
            weights[k] = first + k < positions.size() ? tile.weight.data[j] : 0;
        }
    }

    // products[v][k] = column k times vector v. The vectors have zeros past n.
    template <int VECTORS>
    NOINLINE void dot(const double* vectors, Index pitch, double (*products)[STRIP]) const {
        for (int v = 0; v < VECTORS; ++v) std::fill_n(products[v], STRIP, 0.0);
        const Index stretch = even_width(n, STRETCH, LANES);
        for (Index top = 0; top < n; top += stretch) {
            for (Index k = 0; k < width; k += ABREAST) {
                Vec sums[VECTORS][ABREAST] = {};
                over_samples<true>(k, top, std::min(top + stretch, n), [&](Index i, const Vec* x) __attribute__((always_inline)) {
                    UNROLL for (int v = 0; v < VECTORS; ++v) {
                        const Vec vector = load(vectors + v * pitch + i);
                        UNROLL for (int c = 0; c < ABREAST; ++c) sums[v][c] += vector * x[c];
                    }
                });
                UNROLL for (int v = 0; v < VECTORS; ++v) {
                    UNROLL for (int c = 0; c < ABREAST; ++c) products[v][k + c] += weights[k + c] * total(sums[v][c]);
                }
            }
        }
    }

    // Adds coef[v][k] times column k to vector v. It scribbles on the lanes past n.
    template <int VECTORS>
    NOINLINE void add(const double (*coef)[STRIP], double* vectors, Index pitch) const {
        const Index stretch = even_width(n, STRETCH, LANES);
        for (Index top = 0; top < n; top += stretch) {
            for (Index k = 0; k < width; k += ABREAST) {
                Vec factors[VECTORS][ABREAST];
                UNROLL for (int v = 0; v < VECTORS; ++v) {
                    UNROLL for (int c = 0; c < ABREAST; ++c) factors[v][c] = all(coef[v][k + c] * weights[k + c]);
                }
                over_samples<false>(k, top, std::min(top + stretch, n), [&](Index i, const Vec* x) __attribute__((always_inline)) {
                    UNROLL for (int v = 0; v < VECTORS; ++v) {
                        Vec sum = load(vectors + v * pitch + i);
                        UNROLL for (int c = 0; c < ABREAST; ++c) sum += factors[v][c] * x[c];
                        store(vectors + v * pitch + i, sum);
                    }
                });
            }
        }
    }

private:
    const Index width, n;
    const T *columns[STRIP], *next[STRIP];
    double means[STRIP], weights[STRIP];

    // visit(i, x), where x holds the centred samples from i on of the ABREAST columns from k on.
    template <bool FETCHES, typename Visit>
    INLINE void over_samples(Index k, Index top, Index bottom, Visit visit) const {
        Vec x[ABREAST];
        Index i = top;
        for (; i + LANES <= bottom; i += LANES) {
            UNROLL for (int c = 0; c < ABREAST; ++c) {
                if (FETCHES) fetch(next[k + c], i);
                x[c] = centred<GAPS, T>(widen(columns[k + c] + i), means[k + c]);
            }
            visit(i, x);
        }
        if (i == bottom) return;
        T last[ABREAST][LANES] = {};
        for (int c = 0; c < ABREAST; ++c) {
            for (Index lane = 0; lane < LANES; ++lane) last[c][lane] = columns[k + c][std::min(i + lane, bottom - 1)];
        }
        UNROLL for (int c = 0; c < ABREAST; ++c) x[c] = centred<GAPS, T>(widen(last[c]), means[k + c]);
        visit(i, x);
    }
};

// visit(size, first) for groups of vectors that cover `count`. Six are as many as the registers hold.
template <typename Visit>
INLINE void in_groups(Index count, Visit visit) {
    Index v = 0;
    for (; v + 6 <= count; v += 6) visit(std::integral_constant<int, 6>(), v);
    for (; v + 3 <= count; v += 3) visit(std::integral_constant<int, 3>(), v);
    for (; v + 2 <= count; v += 2) visit(std::integral_constant<int, 2>(), v);
    for (; v < count; ++v) visit(std::integral_constant<int, 1>(), v);
}

// visit(strip, first) for strips that cover the list.
template <typename Visit>
INLINE void in_strips(const Tile& tile, Integers<1> positions, Visit visit) {
    tile.values.visit([&](auto* data) {
        using T = std::decay_t<decltype(*data)>;
        for (Index first = 0; first < positions.size(); first += STRIP) {
            if (tile.gaps) visit(ColumnStrip<T, true>(tile, data, positions, first), first);
            else visit(ColumnStrip<T, false>(tile, data, positions, first), first);
        }
    });
}

// totals[v] = coef[v] times the listed columns.
inline void list_sums(Tile tile, Integers<1> positions, Doubles<2> coef, Output<2> totals) {
    const Index V = coef.size(), n = tile.samples(), count = positions.size();
    check_list(tile, positions);
    require(coef.has_shape(V, count) && totals.has_shape(V, n), "the coefficients do not fit the list");
    Scratch<double> sums(V, n);
    sums.clear(V);
    in_strips(tile, positions, [&](const auto& strip, Index first) {
        in_groups(V, [&](auto size, Index top) {
            double some[size()][STRIP] = {};
            for (Index v = 0; v < size(); ++v) std::copy_n(coef[top + v].data + first, std::min(STRIP, count - first), some[v]);
            strip.template add<size()>(some, sums[top], sums.pitch);
        });
        checkpoint(STRIP * V * n / LANES);
    });
    for (Index v = 0; v < V; ++v) std::copy_n(sums[v], n, totals[v].data);
}

// coef[v] = the listed columns' products with vectors[v], times its row of `variances` if there are
// any. Consecutive vectors share a row. With variances, fitted[v] = coef[v] times the columns.
inline void list_products(Tile tile, Integers<1> positions, Doubles<2> variances, Doubles<2> vectors,
                          Output<2> coef, Output<2> fitted) {
    const Index V = vectors.size(), n = tile.samples(), count = positions.size();
    const bool returns = variances.size() > 0;
    check_list(tile, positions);
    require(vectors.has_shape(V, n) && coef.has_shape(V, count) && variances.shape[1] == count &&
                fitted.has_shape(returns ? V : 0, n) && (!returns || V % variances.size() == 0),
            "the vectors do not fit the list");
    Scratch<double> padded(V, n), sums(fitted.size(), n);
    padded.clear(V);
    sums.clear(fitted.size());
    for (Index v = 0; v < V; ++v) std::copy_n(vectors[v].data, n, padded[v]);

    in_strips(tile, positions, [&](const auto& strip, Index first) {
        const Index width = std::min(STRIP, count - first);
        in_groups(V, [&](auto size, Index top) {
            double products[size()][STRIP];
            strip.template dot<size()>(padded[top], padded.pitch, products);
            for (Index v = 0; v < size(); ++v) {
                if (returns) {
                    const double* variance = variances[(top + v) / (V / variances.size())].data + first;
                    for (Index k = 0; k < width; ++k) products[v][k] *= variance[k];
                }
                std::copy_n(products[v], width, coef[top + v].data + first);
            }
            if (returns) strip.template add<size()>(products, sums[top], sums.pitch);
        });
        checkpoint(STRIP * V * n / LANES);
    });
    for (Index v = 0; v < fitted.size(); ++v) std::copy_n(sums[v], n, fitted[v].data);
}

// The same for each of several lists.
inline void products_of_lists(Tile tile, Integers<2> positions, Doubles<3> variances, Doubles<3> vectors,
                              Output<3> coef, Output<3> fitted) {
    const Index B = positions.size();
    require(variances.size() == B && vectors.size() == B && coef.size() == B && fitted.size() == B,
            "the vectors do not fit the lists");
    for (Index b = 0; b < B; ++b) list_products(tile, positions[b], variances[b], vectors[b], coef[b], fitted[b]);
}
