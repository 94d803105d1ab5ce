// Products of each replicate's kept columns: with its R, with its theta, and with themselves.
// Neither R nor the standardised columns are ever stored, beyond the few that are in the cache.
#pragma once

#include "multiply.h"
#include "stream.h"

using Bits = Array<const std::uint32_t, 2>;

// See `Replicates` in backends/base.py.
struct Replicates {
    Integers<1> folds, slots, dims;
    Keys keys;
    Integers<1> thresholds;
    Doubles<1> gains;

    Index size() const { return slots.size(); }

    void check(const Bits& bits, Index width, Index fold_count) const {
        const Index B = size();
        require(folds.size() == B && dims.size() == B && keys.size() == B && thresholds.size() == B &&
                    gains.size() == B && within(folds, fold_count), "the replicates do not agree");
        require(bits.shape[1] == width && width < (1 << 30) && within(slots, GROUP * bits.size()),
                "the bits do not fit the replicates and columns");
    }
};

// See `Tile` in backends/base.py.
struct Tile {
    Block values;
    bool gaps;
    Integers<1> columns;
    Doubles<2> mean, weight;

    Index width() const { return values.shape[0]; }
    Index samples() const { return values.shape[1]; }
    Index folds() const { return mean.size(); }

    void check() const {
        require((values.strides[1] == 1 || samples() < 2) && columns.size() == width() &&
                    mean.shape[1] == width() && weight.has_shape(folds(), width()),
                "the tile's arrays do not agree");
    }
};

// The positions that one slot keeps.
class Kept {
public:
    Index count = 0;

    explicit Kept(Index width) : positions(1, width + 2 * LANES) {}

    Index find(const Bits& bits, Index slot) {
        const std::uint32_t *words = bits[slot / GROUP].data, bit = 1u << slot % GROUP;
        int *end = positions[0], j = 0;
        for (; j + 2 * LANES <= bits.shape[1]; j += 2 * LANES) {
            end = append_positions(end, bits_of((load(words + j) & bit) != 0), j);
        }
        for (; j < bits.shape[1]; ++j) end = append_positions(end, (words[j] & bit) != 0, j);
        return count = end - positions[0];
    }

    const int* from(Index k) const { return positions[0] + k; }

private:
    Scratch<int> positions;
};

// Values that were of type T, less their mean, and 0 at a gap.
template <bool GAPS, typename T>
INLINE Vec centred(Vec raw, double mean) {
    const auto is_gap = std::is_integral_v<T> ? raw == MISSING_INT8 : raw != raw;
    return GAPS ? (is_gap ? Vec{} : raw - mean) : raw - mean;
}

// (x - mean) * weight in double precision, where a large mean cancels nothing, and 0 at a gap.
template <bool GAPS, typename T, typename Real>
INLINE void standardise_column(const T* x, Index count, double mean, double weight, Real* out) {
    const auto standard = [=](Vec raw) { return centred<GAPS, T>(raw, mean) * weight; };
    if (count < LANES) return narrow(out, standard(widen(x, count)), count);
    for (Index i = 0; i + LANES < count; i += LANES) narrow(out + i, standard(widen(x + i)));
    narrow(out + count - LANES, standard(widen(x + count - LANES)));
}

// Samples [first, first + count) of some columns, in one fold's units.
template <typename Real>
NOINLINE void standardise_some(const Tile& tile, Index fold, const int* positions, Index depth, Index first,
                               Index count, Real* out, Index pitch) {
    const double *means = tile.mean[fold].data, *weights = tile.weight[fold].data;
    const Index stride = tile.values.strides[0];
    tile.values.visit([=, gaps = tile.gaps](auto* values) __attribute__((always_inline)) {
        for (Index k = 0; k < depth; ++k) {
            const Index j = positions[k];
            const auto* x = values + j * stride + first;
            if (gaps) standardise_column<true>(x, count, means[j], weights[j], out + k * pitch);
            else standardise_column<false>(x, count, means[j], weights[j], out + k * pitch);
        }
    });
}

// Lists the cache lines that `standardise_some` is about to read.
class Upcoming {
public:
    Lookahead* of(const Tile& tile, Index fold, const Kept& kept, Index start, Index most, Index first,
                  Index count) {
        const Index size = tile.values.itemsize(), each = ceil_div(count * size, LINE) + 1;
        const Index depth = std::min(most, kept.count - start);
        const int* positions = kept.from(start);
        lines.resize(DEPTH * (each + 3));
        const char** line = lines.data();
        for (Index k = 0; k < depth; ++k) {
            const Index offset = (positions[k] * tile.values.strides[0] + first) * size;
            const char* x = static_cast<const char*>(tile.values.data) + offset;
            for (Index i = 0; i < each - 1; ++i) *line++ = x + i * LINE;
            *line++ = x + count * size - 1;
            *line++ = reinterpret_cast<const char*>(&tile.columns[positions[k]]);
            *line++ = reinterpret_cast<const char*>(&tile.mean[fold][positions[k]]);
            *line++ = reinterpret_cast<const char*>(&tile.weight[fold][positions[k]]);
        }
        ahead = {lines.data(), line};
        return &ahead;
    }

private:
    std::vector<const char*> lines;
    Lookahead ahead;
};

// Rows [top, top + rows) of replicate b's signs, for at most DEPTH columns. `top` is a multiple of
// 4, and `out` has room for whole hashes. This is `sign_of` in stream.cuh, for a vector of hashes.
template <typename Real>
NOINLINE void hash_signs(const Replicates& batch, Index b, Integers<1> columns, const int* positions,
                         Index depth, Index top, Index rows, Scratch<Real>& out) {
    using Draws = Vector<std::uint16_t>;
    const std::uint16_t low = batch.thresholds[b], high = 0xFFFF - low;
    const Draws one = Draws{} + 0x3FF0, minus_one = Draws{} + 0xBFF0;  // the top bits of those doubles
    const Index padded = round_up(depth, LANES), pitch = out.pitch;
    const u64 key = batch.keys[b];
    u64 keys[DEPTH] = {}, hashes[DEPTH];
    for (Index k = 0; k < depth; ++k) keys[k] = columns[positions[k]];
    for (Index k = 0; k < DEPTH; ++k) keys[k] = child(key, keys[k]);
    for (Index i = 0; i < rows; i += 4) {
        Real* row = out[i];
        for (Index k = 0; k < padded; ++k) hashes[k] = child(keys[k], (top + i) / 4);
        for (Index k = 0; k < padded; k += LANES) {
            const auto draws = Draws(load(hashes + k));
            const auto signs = Words(draws < low ? one : draws > high ? minus_one : Draws{});
            UNROLL for (int part = 0; part < 4; ++part) {
                narrow(row + part * pitch + k, Vec(signs << (48 - 16 * part) & 0xFFFFull << 48));
            }
        }
    }
}

inline void standardise(Tile tile, Index fold, Output<2> out) {
    tile.check();
    require(0 <= fold && fold < tile.folds() && out.has_shape(tile.width(), tile.samples()) &&
                tile.width() < (1 << 30), "the output does not fit the tile");
    for (int k = 0; k < tile.width(); ++k) {
        standardise_some(tile, fold, &k, 1, 0, tile.samples(), out[k].data, 0);
    }
}

// Z' is made a block at a time, small enough to stay in L2 while the kept columns stream past.
template <typename Real>
class Projector {
public:
    Projector(const Tile& tile, const Bits& bits, const Replicates& batch, Index order)
        : tile(tile), bits(bits), batch(batch), span(even_width(tile.samples(), 6 * 40, LANES_OF<Real>)),
          sums(std::min(order, BAND), span), signs(round_up(std::min(order, BAND), 4), DEPTH),
          x(DEPTH, PANEL), lists{Kept(tile.width()), Kept(tile.width())} {
        x.clear(DEPTH);
    }

    // Replicates must come in order, as each one fetches the first columns of the next.
    void project(Index b, Output<2> out) {
        if (b == 0) lists[0].find(bits, batch.slots[0]);
        if (b + 1 < batch.size()) lists[(b + 1) % 2].find(bits, batch.slots[b + 1]);
        const Index m = batch.dims[b], n = tile.samples(), count = lists[b % 2].count;
        const Index band = even_width(m, BAND, 4 * PATCH_ROWS);
        // Single precision is trusted with only so many terms of a sum.
        const Index run = even_width(count, sizeof(Real) == 4 ? 1024 : count);
        for (Index i = count ? m : 0; i < out.size(); ++i) std::fill_n(out[i].data, n, 0.0);
        for (Index top = 0; top < m; top += band) {
            for (Index first = 0; first < n; first += span) {
                const Index rows = std::min(band, m - top), width = std::min(span, n - first);
                for (Index k = 0; k < count; k += run) {
                    sum_block(b, top, rows, first, width, k, std::min(k + run, count));
                    for (Index i = 0; i < rows; ++i) {
                        deliver(sums[i], width, batch.gains[b], k > 0, out[top + i].data + first);
                    }
                }
            }
        }
    }

private:
    static constexpr Index BAND = 240, PANEL = PATCH_VECTORS * LANES_OF<Real>;
    const Tile& tile;
    const Bits& bits;
    const Replicates& batch;
    const Index span;
    Scratch<Real> sums, signs, x;
    Kept lists[2];
    Upcoming upcoming;

    static void deliver(const Real* sum, Index width, double gain, bool adds, double* z) {
        for (Index j = 0; j < width; j += LANES) {
            narrow(z + j, (adds ? widen(z + j, width - j) : Vec{}) + gain * widen(sum + j), width - j);
        }
    }

    void sum_block(Index b, Index top, Index rows, Index first, Index width, Index start, Index stop) {
        const Kept& kept = lists[b % 2];
        const Index fold = batch.folds[b], panel = even_width(width, PANEL, LANES_OF<Real>);
        const Index step = even_width(stop - start, DEPTH);
        sums.clear(rows);
        for (Index k = start; k < stop; k += step) {
            const Index depth = std::min(step, stop - k);
            const bool ends = k + depth == kept.count && b + 1 < batch.size();
            Lookahead* ahead = upcoming.of(tile, batch.folds[b + ends], lists[(b + ends) % 2],
                                           ends ? 0 : k + depth, ends ? DEPTH : step, first, width);
            hash_signs(batch, b, tile.columns, kept.from(k), depth, top, rows, signs);
            for (Index j = 0; j < width; j += panel) {
                const Index some = std::min(panel, width - j);
                standardise_some(tile, fold, kept.from(k), depth, first + j, some, x[0], x.pitch);
                const Product<Real> product{sums[0] + j, sums.pitch, signs[0], signs.pitch, 1, x[0], x.pitch};
                multiply(product, rows, some, depth, WHOLE, ahead);
            }
        }
    }
};

// See `Backend.project`. Every entry of `out` is written.
template <typename Real>
void project(Tile tile, Bits bits, Replicates batch, Output<3> out) {
    tile.check();
    batch.check(bits, tile.width(), tile.folds());
    require(out.size() == batch.size() && within(batch.dims, out.shape[1] + 1) &&
                out.shape[2] == tile.samples(), "the output does not fit the replicates");
    Projector<Real> projector(tile, bits, batch, out.shape[1]);
    for (Index b = 0; b < batch.size(); ++b) projector.project(b, out[b]);
}

// Adds each replicate's R' theta to its fold's coefficients, in the order of the batch.
inline void back_project(Integers<1> columns, Bits bits, Replicates batch, Doubles<3> thetas,
                         Output<3> coef) {
    const Index T = thetas.shape[1], order = thetas.shape[2];
    batch.check(bits, columns.size(), coef.size());
    require(thetas.size() == batch.size() && within(batch.dims, order + 1) &&
                coef.has_shape(coef.size(), T, columns.size()), "theta does not fit the replicates");
    constexpr Index BAND = 32;
    Scratch<double> signs(BAND, DEPTH), sums(T, DEPTH);
    Kept kept(columns.size());
    for (Index b = 0; b < batch.size(); ++b) {
        const Index count = kept.find(bits, batch.slots[b]), m = batch.dims[b];
        for (Index k = 0; k < count; k += DEPTH) {
            const Index depth = std::min(DEPTH, count - k);
            sums.clear(T);
            for (Index top = 0; top < m; top += BAND) {
                const Index rows = std::min(BAND, m - top);
                hash_signs(batch, b, columns, kept.from(k), depth, top, rows, signs);
                const Product<double> product{sums[0], sums.pitch, thetas[b].data + top, thetas.strides[1],
                                              1, signs[0], signs.pitch, batch.gains[b]};
                multiply(product, T, depth, rows);
            }
            for (Index t = 0; t < T; ++t) {
                double* own = coef[batch.folds[b]][t].data;
                for (Index j = 0; j < depth; ++j) own[*kept.from(k + j)] += sums[t][j];
            }
        }
    }
}

// See `Backend.gram`. The tiles should have few enough samples for a result to stay in the cache.
// If they are the `same`, only half is computed.
inline void gram(Tile left, Tile right, bool same, Bits bits, Replicates batch, Output<3> out) {
    const Index rows = left.samples(), width = right.samples();
    for (const Tile* tile : {&left, &right}) {
        tile->check();
        batch.check(bits, tile->width(), tile->folds());
    }
    require(out.has_shape(batch.size(), rows, width) && (!same || rows == width),
            "the output does not fit the tiles");
    Scratch<double> sums(rows, width), x(DEPTH, width), other(same ? 0 : DEPTH, rows);
    x.clear(DEPTH);
    const Scratch<double>& a = same ? x : other;
    const Product<double> product{sums[0], sums.pitch, a[0], 1, a.pitch, x[0], x.pitch};
    Kept kept(left.width());
    Upcoming upcoming;
    for (Index b = 0; b < batch.size(); ++b) {
        const Index count = kept.find(bits, batch.slots[b]), fold = batch.folds[b];
        sums.clear(rows);
        for (Index k = 0; k < count; k += DEPTH) {
            const Index depth = std::min(DEPTH, count - k);
            standardise_some(right, fold, kept.from(k), depth, 0, width, x[0], x.pitch);
            if (!same) standardise_some(left, fold, kept.from(k), depth, 0, rows, a[0], a.pitch);
            Lookahead* ahead = upcoming.of(right, fold, kept, k + depth, DEPTH, 0, width);
            multiply(product, rows, width, depth, same ? 0 : WHOLE, ahead);
        }
        if (same) write_mirrored(sums, rows, width, true, out[b], out[b]);
        else for (Index i = 0; i < rows; ++i) std::copy_n(sums[i], width, out[b][i].data);
    }
}
