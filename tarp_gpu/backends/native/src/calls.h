// `Backend.call_dots` and `call_sums`, for some rows of some columns.
//
// An int32 is split into four signed bytes, its digits. A call is a byte too, so one instruction
// multiplies 64 of each. Byte b of the codes holds samples 4 b to 4 b + 3, one in each "plane".
#pragma once

#include "simd.h"

using Codes = Array<const std::uint8_t, 2>;
using Multipliers = Array<const std::int32_t, 2>;

constexpr Index CHUNK = 4 * VECTOR_BYTES;    // samples in a vector of codes
constexpr int TOGETHER = REGISTERS / 8;      // columns or planes, each with a sum for every digit
constexpr Index MOST_TERMS = 1 << 14;        // x 3 x 128 x 257 fits an int32

INLINE std::uint32_t digits_of(std::int32_t value) { return (value + 0x80808080u) ^ 0x80808080u; }

// From PLINK's codes to what each call counts for.
INLINE Quads counts_at(const std::uint8_t* from, Index counted) {
    Quads x = Quads(load(from));
    x ^= 0xAAAAAAAAu ^ (x >> 1 & 0x55555555u);
    return counted == 0 ? x : x >> 1 & (counted == 3 ? x : ~Quads{}) & 0x55555555u;
}

INLINE Quads plane(Quads counts, int number) { return counts >> 2 * number & 0x03030303u; }

// Two digits' sums as one.
template <bool FUSED>
INLINE Ints joined(const Ints* sums) {
    return byte_sums<FUSED>(sums[0]) + 256 * byte_sums<FUSED>(sums[1]);
}

template <bool FUSED>
void dots_of_calls(Codes codes, Integers<1> positions, Multipliers vectors, Index counted, Array<Index, 2> out) {
    constexpr Index PANEL = 16, RUN = FUSED ? MOST_TERMS / CHUNK : BYTE_PRODUCTS / 4;
    const Index J = vectors.size(), n = vectors.shape[1], width = positions.size(), chunks = ceil_div(n, CHUNK);
    Scratch<std::uint8_t> digits(J, 16 * VECTOR_BYTES * chunks), panel(PANEL, VECTOR_BYTES * chunks);
    digits.clear(J);
    for (Index j = 0; j < J; ++j) {
        const std::int32_t* vector = vectors[j].data;
        for (std::size_t i = 0; i < std::size_t(n); ++i) {  // by chunk, plane, digit and byte
            std::uint8_t* to = digits[j] + (i / CHUNK * 16 + i % 4 * 4) * VECTOR_BYTES + i / 4 % VECTOR_BYTES;
            const std::uint32_t four = digits_of(vector[i]);
            UNROLL for (int d = 0; d < 4; ++d) to[d * VECTOR_BYTES] = four >> 8 * d;
        }
    }

    const auto column = [&](Index k) { return codes[positions[std::min(k, width - 1)]].data; };
    for (Index first = 0; first < width; first += PANEL) {
        for (Index c = 0; c < PANEL; ++c) {
            const std::uint8_t *from = column(first + c), *next = column(first + PANEL + c);
            for (Index at = 0; at < VECTOR_BYTES * chunks; at += VECTOR_BYTES) {
                fetch(next, at);
                store(panel[c] + at, Bytes(counts_at(from + at, counted)));
            }
        }
        for (Index j = 0; j < J; ++j) {
            for (Index c = 0; c < PANEL; c += TOGETHER) {
                Index totals[TOGETHER] = {};
                for (Index top = 0; top < chunks; top += RUN) {
                    Ints sums[TOGETHER][4] = {};
                    for (Index chunk = top; chunk < std::min(top + RUN, chunks); ++chunk) {
                        UNROLL for (int s = 0; s < 4; ++s) {
                            UNROLL for (int a = 0; a < TOGETHER; ++a) {
                                const Quads calls = plane(Quads(load(panel[c + a] + VECTOR_BYTES * chunk)), s);
                                UNROLL for (int d = 0; d < 4; ++d) {
                                    const Bytes digit = load(digits[j] + (16 * chunk + 4 * s + d) * VECTOR_BYTES);
                                    add_byte_products<FUSED>(sums[a][d], calls, Quads(digit));
                                }
                            }
                        }
                    }
                    UNROLL for (int a = 0; a < TOGETHER; ++a) {
                        totals[a] += total(joined<FUSED>(sums[a])) + 65536 * total(joined<FUSED>(sums[a] + 2));
                    }
                }
                for (Index a = 0; a < TOGETHER && first + c + a < width; ++a) out[j][first + c + a] = totals[a];
            }
        }
        checkpoint(PANEL * J * chunks);
    }
}

// Afterwards, each lane of x[m] has byte m of that lane in all four.
INLINE void transpose_bytes(Quads (&x)[4]) {
    const auto exchange = [&](int a, int b, int shift, std::uint32_t mask) __attribute__((always_inline)) {
        const Quads differ = ((x[a] >> shift) ^ x[b]) & mask;
        x[a] ^= differ << shift;
        x[b] ^= differ;
    };
    exchange(0, 1, 8, 0x00FF00FF), exchange(2, 3, 8, 0x00FF00FF);
    exchange(0, 2, 16, 0xFFFF), exchange(1, 3, 16, 0xFFFF);
}

// A product adds up the four bytes of a lane, so here a lane holds one sample of four columns.
template <bool FUSED>
void sums_of_calls(Codes codes, Integers<1> positions, Multipliers coef, Index counted, Array<Index, 2> out) {
    constexpr Index QUADS = FUSED ? 64 : BYTE_PRODUCTS, INTS = LANES_OF<std::int32_t>;
    const Index J = coef.size(), n = out.shape[1], width = positions.size(), chunks = ceil_div(n, CHUNK);
    Scratch<std::uint32_t> digits(J, round_up(width, 4)), panel(4, QUADS * INTS);
    Scratch<std::int32_t> halves(J, 2 * CHUNK * chunks);  // by chunk, byte, plane, half and lane
    digits.clear(J);
    halves.clear(J);
    for (Index j = 0; j < J; ++j) {
        for (std::size_t k = 0; k < std::size_t(width); ++k) {
            auto* to = reinterpret_cast<std::uint8_t*>(digits[j] + k / 4 * 4) + k % 4;
            const std::uint32_t four = digits_of(coef[j].data[k]);
            UNROLL for (int d = 0; d < 4; ++d) to[4 * d] = four >> 8 * d;
        }
    }

    const std::uint8_t* columns[8 * QUADS];  // this panel's, and the next one's
    for (Index first = 0; first < width; first += 4 * QUADS) {
        const Index quads = std::min(QUADS, ceil_div(width - first, 4));
        for (Index k = 0; k < 8 * QUADS; ++k) columns[k] = codes[positions[std::min(first + k, width - 1)]].data;
        for (Index chunk = 0; chunk < chunks; ++chunk) {
            for (Index q = 0; q < quads; ++q) {
                Quads x[4];
                UNROLL for (int c = 0; c < 4; ++c) {
                    fetch(columns[4 * (QUADS + q) + c], VECTOR_BYTES * chunk);
                    x[c] = counts_at(columns[4 * q + c] + VECTOR_BYTES * chunk, counted);
                }
                transpose_bytes(x);
                UNROLL for (int m = 0; m < 4; ++m) store(panel[m] + q * INTS, x[m]);
            }
            for (Index j = 0; j < J; ++j) {
                for (int place = 0; place < 16; place += TOGETHER) {
                    Ints sums[TOGETHER][4] = {};
                    const std::uint32_t* four = digits[j] + first;
                    for (Index q = 0; q < quads; ++q, four += 4) {
                        const Quads counts = load(panel[place / 4] + q * INTS) >> 2 * (place % 4 & -TOGETHER);
                        UNROLL for (int a = 0; a < TOGETHER; ++a) {
                            UNROLL for (int d = 0; d < 4; ++d) {
                                add_byte_products<FUSED>(sums[a][d], plane(counts, a), Quads{} + four[d]);
                            }
                        }
                    }
                    UNROLL for (int half = 0; half < 2 * TOGETHER; ++half) {
                        std::int32_t* to = halves[j] + (32 * chunk + 2 * place + half) * INTS;
                        store(to, load(to) + joined<FUSED>(sums[half / 2] + half % 2 * 2));
                    }
                }
            }
        }
        checkpoint(4 * QUADS * J * chunks);
    }
    for (Index j = 0; j < J; ++j) {
        for (std::size_t i = 0; i < std::size_t(n); ++i) {
            const std::int32_t* low = halves[j] + (i / CHUNK * 32 + i % 16 * 2) * INTS + i / 16 % INTS;
            out[j].data[i] = *low + 65536 * Index(low[INTS]);
        }
    }
}

inline void check_calls(Codes codes, Integers<1> positions, Index n) {
    require(within(positions, codes.size()) && round_up(n, CHUNK) <= 4 * codes.shape[1], "a call is not in the codes");
}

inline void call_dots(Codes codes, Integers<1> positions, Multipliers vectors, Index counted, Array<Index, 2> out) {
    check_calls(codes, positions, vectors.shape[1]);
    require(out.has_shape(vectors.size(), positions.size()), "the output does not fit the calls");
    (has_fused_bytes() ? dots_of_calls<MAY_FUSE_BYTES> : dots_of_calls<false>)(codes, positions, vectors, counted, out);
}

inline void call_sums(Codes codes, Integers<1> positions, Multipliers coef, Index counted, Array<Index, 2> out) {
    check_calls(codes, positions, out.shape[1]);
    require(coef.has_shape(out.size(), positions.size()) && positions.size() <= MOST_TERMS,
            "the coefficients do not fit the calls");
    (has_fused_bytes() ? sums_of_calls<MAY_FUSE_BYTES> : sums_of_calls<false>)(codes, positions, coef, counted, out);
}
