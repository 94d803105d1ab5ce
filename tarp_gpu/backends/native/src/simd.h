// Vectors as wide as the compiler's flags allow. Only this file knows an instruction set.
#pragma once

#include <cmath>
#include <limits>
#include <type_traits>
#include <utility>

#include "arrays.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && sizeof(void*) == 8);

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64, REGISTERS = 32;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32, REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int VECTOR_BYTES = 16, REGISTERS = 32;
#else
constexpr int VECTOR_BYTES = 16, REGISTERS = 16;
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))  // copies would only slow the build
#define UNROLL _Pragma("GCC unroll 16")

template <typename T>
struct VectorOf {
    typedef T Type __attribute__((vector_size(VECTOR_BYTES)));
};
template <typename T> using Vector = typename VectorOf<T>::Type;
template <typename T> constexpr Index LANES_OF = VECTOR_BYTES / sizeof(T);

using Vec = Vector<double>;
using Words = Vector<std::uint64_t>;
constexpr Index LANES = LANES_OF<double>;
constexpr double GAP = std::numeric_limits<double>::quiet_NaN();
constexpr double MISSING_INT8 = -127;

template <typename T>
INLINE Vector<T> load(const T* from) {
    Vector<T> vector;
    std::memcpy(&vector, from, sizeof vector);
    return vector;
}

template <typename T>
INLINE void store(T* to, Vector<T> vector) {
    std::memcpy(to, &vector, sizeof vector);
}

// Asks for from[offset] to be brought into L2. It need not exist.
template <typename T>
INLINE void fetch(const T* from, Index offset) {
    __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<Index>(from) + offset * Index(sizeof(T))), 0, 2);
}

INLINE Vec all(double value) { return value - Vec{}; }

// LANES values of any type, as doubles.
template <typename T>
INLINE Vec widen(const T* from) {
    if constexpr (std::is_same_v<T, double>) return load(from);
#if defined(__AVX512F__)
    else if constexpr (std::is_same_v<T, float>) return _mm512_cvtps_pd(_mm256_loadu_ps(from));
    else return _mm512_cvtepi32_pd(_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i*)from)));
#elif defined(__AVX2__)
    else if constexpr (std::is_same_v<T, float>) return _mm256_cvtps_pd(_mm_loadu_ps(from));
    else {
        int four;
        std::memcpy(&four, from, sizeof four);
        return _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(_mm_cvtsi32_si128(four)));
    }
#else
    else return Vec{double(from[0]), double(from[1])};
#endif
}

INLINE unsigned first_lanes(Index count) { return (1u << std::max<Index>(count, 0)) - 1; }

template <typename T>
NOINLINE Vec widen_few(const T* from, Index count) {
    T some[LANES] = {};
    for (Index lane = 0; lane < count; ++lane) some[lane] = from[lane];
    return widen(some);
}

// The first `count` of them, then zeros. Nothing past those is read.
template <typename T>
INLINE Vec widen(const T* from, Index count) {
    if (count >= LANES) return widen(from);
#if defined(__AVX512F__)
    if constexpr (std::is_same_v<T, double>) return _mm512_maskz_loadu_pd(first_lanes(count), from);
#endif
    return widen_few(from, count);
}

// The first `count` lanes, in a type that holds them.
template <typename T>
INLINE void narrow(T* to, Vec vector, Index count = LANES) {
    typedef T Narrow __attribute__((vector_size(LANES * sizeof(T))));
    typedef int Whole __attribute__((vector_size(LANES * sizeof(int))));
    using Between = std::conditional_t<std::is_integral_v<T>, Whole, Vec>;
    const Narrow values = __builtin_convertvector(__builtin_convertvector(vector, Between), Narrow);
    if (count >= LANES) return void(std::memcpy(to, &values, sizeof values));
#if defined(__AVX512F__)
    if constexpr (std::is_same_v<T, double>) return _mm512_mask_storeu_pd(to, first_lanes(count), values);
#endif
    for (Index lane = 0; lane < count; ++lane) to[lane] = values[lane];
}

// Every gap as NaN, for values that were of type T.
template <typename T>
INLINE Vec mark_gaps(Vec values) {
    return std::is_integral_v<T> ? (values == MISSING_INT8 ? all(GAP) : values) : values;
}

INLINE Vec square_root(Vec vector) {
    UNROLL for (Index lane = 0; lane < LANES; ++lane) vector[lane] = std::sqrt(vector[lane]);
    return vector;
}

// The sum of the lanes.
INLINE double total(Vec vector) {
#if defined(__AVX512F__)
    return _mm512_reduce_add_pd(vector);
#elif defined(__AVX2__)
    return (vector[0] + vector[2]) + (vector[1] + vector[3]);
#else
    return vector[0] + vector[1];
#endif
}

using Bytes = Vector<std::uint8_t>;
using Quads = Vector<std::uint32_t>;  // four bytes in each lane
using Ints = Vector<std::int32_t>;

// VNNI fuses the products of bytes with their sum. Not every processor with AVX-512 has it.
#if defined(__AVX512F__)
constexpr bool MAY_FUSE_BYTES = true;
inline bool has_fused_bytes() { return __builtin_cpu_supports("avx512vnni"); }
#else
constexpr bool MAY_FUSE_BYTES = false;
inline bool has_fused_bytes() { return false; }
#endif
// Otherwise a lane's sum is kept in two halves of 16 bits, which hold this many products' worth.
constexpr Index BYTE_PRODUCTS = 32;

// Adds to each lane its four bytes from 0 to 3, times its four signed bytes.
template <bool FUSED>
INLINE void add_byte_products(Ints& sums, Quads small, Quads signed_bytes) {
    using Shorts = Vector<std::int16_t>;
#if defined(__AVX512F__)
    if constexpr (FUSED) {
        Ints result = sums;  // the compiler would keep an array's element in memory
        asm("vpdpbusd %2, %1, %0" : "+v"(result) : "v"(small), "v"(signed_bytes));
        sums = result;
        return;
    }
    const Shorts pairs = Shorts(_mm512_maddubs_epi16(__m512i(small), __m512i(signed_bytes)));
#elif defined(__AVX2__)
    const Shorts pairs = Shorts(_mm256_maddubs_epi16(__m256i(small), __m256i(signed_bytes)));
#else
    const Shorts pairs = (Shorts(small) & 255) * (Shorts(signed_bytes << 8) >> 8) +
                         (Shorts(small) >> 8) * (Shorts(signed_bytes) >> 8);
#endif
    sums = Ints(Shorts(sums) + pairs);
#if defined(__x86_64__)
    asm("" : "+v"(sums));  // or the compiler reorders the sums, and runs out of registers
#endif
}

template <bool FUSED>
INLINE Ints byte_sums(Ints sums) {
    return FUSED ? sums : (Ints(Quads(sums) << 16) >> 16) + (sums >> 16);
}

// The sum of the lanes, which must fit one.
INLINE Index total(Ints vector) {
#if defined(__AVX512F__)
    return _mm512_reduce_add_epi32(__m512i(vector));
#else
    std::int32_t sum = 0;
    for (Index lane = 0; lane < LANES_OF<std::int32_t>; ++lane) sum += vector[lane];
    return sum;
#endif
}

// One bit for each lane of a comparison's result.
template <typename Truths>
INLINE unsigned bits_of(Truths truths) {
    constexpr int lanes = VECTOR_BYTES / sizeof truths[0];
#if defined(__AVX512F__)
    return lanes == LANES ? _mm512_movepi64_mask(__m512i(truths))
                          : _mm512_movepi32_mask(__m512i(truths));
#elif defined(__AVX2__)
    return lanes == LANES ? _mm256_movemask_pd(__m256d(truths)) : _mm256_movemask_ps(__m256(truths));
#else
    unsigned bits = 0;
    UNROLL for (int lane = 0; lane < lanes; ++lane) bits |= unsigned(truths[lane] & 1) << lane;
    return bits;
#endif
}

// Appends first + i for each set bit i. It may scribble on a whole vector past the new end.
INLINE int* append_positions(int* end, unsigned bits, int first) {
#if defined(__AVX512F__)
    const Vector<int> lanes = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    store(end, Vector<int>(_mm512_maskz_compress_epi32(bits, __m512i(lanes + first))));
    return end + __builtin_popcount(bits);
#else
    for (; bits; bits &= bits - 1) *end++ = first + __builtin_ctz(bits);
    return end;
#endif
}

// Appends the lanes whose bits are set. It may scribble on a whole vector past the new end.
INLINE double* append_lanes(double* end, Vec vector, unsigned bits) {
#if defined(__AVX512F__)
    store(end, Vec(_mm512_maskz_compress_pd(bits, vector)));
    return end + __builtin_popcount(bits);
#else
    UNROLL for (Index lane = 0; lane < LANES; ++lane) {
        *end = vector[lane];
        end += bits >> lane & 1;
    }
    return end;
#endif
}

// PLINK's calls, from the low two bits of each lane: a look-up in (2, NaN, 1, 0).
INLINE Vec allele_counts(Words codes) {
#if defined(__AVX512F__)
    return _mm512_permutexvar_pd(__m512i(codes), Vec{2, GAP, 1, 0, 2, GAP, 1, 0});
#else
    // Those four doubles are zero below their top 16 bits, so the table fits in one word.
    return Vec((Words{} + 0x0000'3FF0'7FF8'4000u) >> ((codes & 3) << 4) << 48);
#endif
}

// Lanes from alternate runs of `RUN`, in a and in b: the first of each pair, or the second.
template <int RUN, int SECOND, std::size_t... I>
INLINE Vec interleave(Vec a, Vec b, std::index_sequence<I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (I & RUN ? LANES + I - RUN : I) + SECOND * RUN...);
#else
    return __builtin_shuffle(a, b, Words{(I & RUN ? LANES + I - RUN : I) + SECOND * RUN...});
#endif
}

template <int RUN = 1>
INLINE void transpose(Vec (&square)[LANES]) {
    UNROLL for (int i = 0; i < LANES; ++i) {
        if (i & RUN) continue;
        const Vec a = square[i], b = square[i + RUN];
        square[i] = interleave<RUN, 0>(a, b, std::make_index_sequence<LANES>());
        square[i + RUN] = interleave<RUN, 1>(a, b, std::make_index_sequence<LANES>());
    }
    if constexpr (2 * RUN < LANES) transpose<2 * RUN>(square);
}

// Turns a rows x width matrix: `read(i, j)` gives the vector that starts at (i, j), and
// `write(j, i, vector)` takes the one that starts at (j, i) of the transpose, padded with zeros.
template <typename Read, typename Write>
INLINE void transpose(Index rows, Index width, Read read, Write write) {
    for (Index i = 0; i < rows; i += LANES) {
        for (Index j = 0; j < width; j += LANES) {
            Vec square[LANES];
            UNROLL for (Index k = 0; k < LANES; ++k) square[k] = i + k < rows ? read(i + k, j) : Vec{};
            transpose(square);
            UNROLL for (Index k = 0; k < LANES; ++k) {
                if (j + k < width) write(j + k, i, square[k]);
            }
        }
    }
}
