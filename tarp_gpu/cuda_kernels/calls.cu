// Packing calls, and `Backend.call_dots` and `call_sums`.
//
// An int32 is split into four signed bytes, its digits, and `__dp4a` multiplies four of them by four
// calls. A word of codes holds 16 samples. Its plane s has the samples s, 4 + s, 8 + s and 12 + s.

#include "matrix.cuh"
#include "warps.cuh"

constexpr int COLUMNS = 4;        // that a warp of `call_dots` has
constexpr int VECTORS = 3;        // that share one read of the calls
constexpr int DEPTH = 2048;       // columns that a thread of `call_sums` adds up
constexpr int HAS_GAP = 1;
constexpr int HAS_OTHER = 2;

// Digit d of four values, for each d.
struct __align__(16) Digits {
    int of[4];
};

struct Calls {
    const void* codes;           // (columns, words)
    const long long* positions;  // (lists, width)
    long long words;
    long long lists;
    long long width;
    int n;
    int counted;
};

// From PLINK's codes to what each call counts for.
__device__ __forceinline__ unsigned counts_of(unsigned x, int counted) {
    x ^= 0xAAAAAAAAu ^ (x >> 1 & 0x55555555u);
    return counted == 0 ? x : x >> 1 & (counted == 3 ? x : ~0u) & 0x55555555u;
}

__device__ __forceinline__ void add_products(int (&sums)[4], unsigned counts, int plane, const Digits& digits) {
#pragma unroll
    for (int d = 0; d < 4; ++d) sums[d] = __dp4a(int(counts >> 2 * plane & 0x03030303u), digits.of[d], sums[d]);
}

__device__ __forceinline__ long long joined(const int (&sums)[4]) {
    return sums[0] + 256 * (sums[1] + 256 * (sums[2] + 256 * (long long)sums[3]));
}

// A thread writes one word of codes. `found` gets the flags of what any value was.
__global__ void __launch_bounds__(THREADS) pack(
    long long first_block, Matrix x, long long words, void* codes, int* found) {
    const long long at = thread_number(first_block), column = at / words, first = at % words * 16;
    if (column >= x.width) return;
    unsigned word = 0;
    int flags = 0;
    for (int i = 0; i < 16 && first + i < x.n; ++i) {
        const double value = load(x, int(first + i), column);
        const unsigned code = value == 2 ? 0 : value == 1 ? 2 : value == 0 ? 3 : 1;
        if (code == 1) flags |= is_gap(x, value) ? HAS_GAP : HAS_OTHER;
        word |= code << 2 * i;
    }
    ((unsigned*)codes)[at] = word;
    if (flags) atomicOr(found, flags);
}

// A thread has four values that are `stride` apart: 4 for a plane's, or 1. Past the end they are 0.
__global__ void __launch_bounds__(THREADS) split_into_digits(
    long long first_block,
    const int* __restrict__ values,  // (count, length)
    long long count, long long length, long long quads, int stride,
    void* out) {                     // (count, quads)
    const long long at = thread_number(first_block), vector = at / quads, quad = at % quads;
    if (vector >= count) return;
    unsigned words[4] = {};
#pragma unroll
    for (int b = 0; b < 4; ++b) {
        const long long i = (quad / stride * 4 + b) * stride + quad % stride;
        const unsigned four = ((i < length ? values[vector * length + i] : 0) + 0x80808080u) ^ 0x80808080u;
#pragma unroll
        for (int d = 0; d < 4; ++d) words[d] |= (four >> 8 * d & 255) << 8 * b;
    }
    ((Digits*)out)[at] = {{int(words[0]), int(words[1]), int(words[2]), int(words[3])}};
}

// A lane's sums hold n / 32 products of at most 384, so n may be up to 2^27.
__global__ void __launch_bounds__(THREADS, 2) call_dots(
    long long first_block, Calls x,
    const void* digits,             // (lists, per_list, 4 words)
    int per_list,
    long long* __restrict__ out) {  // (lists, per_list, width)
    // Neighbouring warps have the same columns, so that those are read from memory once.
    const long long groups = (per_list + VECTORS - 1) / VECTORS, runs = (x.width + COLUMNS - 1) / COLUMNS;
    const long long warp = team_number(first_block, WARP), b = warp / groups / runs;
    if (b >= x.lists) return;
    const long long left = warp / groups % runs * COLUMNS;
    const int first = int(warp % groups) * VECTORS;
    const Digits* vectors = (const Digits*)digits + (b * per_list + first) * 4 * x.words;
    const unsigned* columns[COLUMNS];
#pragma unroll
    for (int c = 0; c < COLUMNS; ++c)
        columns[c] = (const unsigned*)x.codes + x.positions[b * x.width + min(left + c, x.width - 1)] * x.words;

    int sums[VECTORS][COLUMNS][4] = {};
    for (int w = threadIdx.x % WARP; w < x.words; w += WARP) {
        unsigned counts[COLUMNS];
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) counts[c] = counts_of(columns[c][w], x.counted);
#pragma unroll
        for (int v = 0; v < VECTORS; ++v) {
            if (first + v >= per_list) break;
#pragma unroll
            for (int plane = 0; plane < 4; ++plane) {
                const Digits own = vectors[4 * (v * x.words + w) + plane];
#pragma unroll
                for (int c = 0; c < COLUMNS; ++c) add_products(sums[v][c], counts[c], plane, own);
            }
        }
    }
#pragma unroll
    for (int v = 0; v < VECTORS; ++v) {
#pragma unroll
        for (int c = 0; c < COLUMNS; ++c) {
            if (first + v >= per_list || left + c >= x.width) break;
            const long long total = warp_sum(joined(sums[v][c]));
            if (threadIdx.x % WARP == 0) out[(b * per_list + first + v) * x.width + left + c] = total;
        }
    }
}

// A thread has the four samples of one byte, and puts four columns' bytes into a word.
__global__ void __launch_bounds__(THREADS, 2) call_sums(
    long long first_block, Calls x,
    const void* digits,             // (lists, per_list, quads of columns)
    int per_list,
    long long* __restrict__ out) {  // (lists, per_list, n), which starts as 0
    const long long bytes = (x.n + 3) / 4, quads = (x.width + 3) / 4;
    const long long groups = (per_list + VECTORS - 1) / VECTORS, parts = (x.width + DEPTH - 1) / DEPTH;
    const long long at = thread_number(first_block), byte = at % bytes, b = at / bytes / groups / parts;
    if (b >= x.lists) return;
    const long long start = at / bytes / groups % parts * DEPTH, stop = min(start + DEPTH, x.width);
    const int first = int(at / bytes % groups) * VECTORS;
    const Digits* vectors = (const Digits*)digits + (b * per_list + first) * quads;
    const unsigned char* codes = (const unsigned char*)x.codes + byte;

    int sums[VECTORS][4][4] = {};
    for (long long k = start; k < stop; k += 4) {
        unsigned word = 0;
#pragma unroll
        for (int c = 0; c < 4; ++c)
            word |= unsigned(codes[x.positions[b * x.width + min(k + c, stop - 1)] * 4 * x.words]) << 8 * c;
        const unsigned counts = counts_of(word, x.counted);
#pragma unroll
        for (int v = 0; v < VECTORS; ++v) {
            if (first + v >= per_list) break;
            const Digits own = vectors[v * quads + k / 4];
#pragma unroll
            for (int plane = 0; plane < 4; ++plane) add_products(sums[v][plane], counts, plane, own);
        }
    }
#pragma unroll
    for (int v = 0; v < VECTORS; ++v) {
#pragma unroll
        for (int plane = 0; plane < 4; ++plane) {
            if (first + v >= per_list || 4 * byte + plane >= x.n) break;
            // Integers add up the same in any order, so these atomics cost no reproducibility.
            long long* total = out + (b * per_list + first + v) * x.n + 4 * byte + plane;
            atomicAdd((unsigned long long*)total, (unsigned long long)joined(sums[v][plane]));
        }
    }
}
