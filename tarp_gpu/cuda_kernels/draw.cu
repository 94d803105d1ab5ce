// The exact Bernoulli draws, and the lists of what they keep. After scan.cu, only its survivors need
// any work.
//
// `mark` finds the columns that any replicate keeps, and `compact` draws those again into their
// places. So the bits of all p columns are never stored.

#include "bounds.cuh"

constexpr int THREADS = 256;

// See `Screens`.
struct Draws {
    const double* utilities;     // (rows, p)
    const unsigned* candidates;  // (rows, groups, p), or null
    const int* rows;             // (screens,)
    const double* peaks;
    const double* powers;
    const int* counts;
    const u64* keys;
    long long p;
    long long first;             // column 0's index in the whole of X
    int screens;
    int groups;
};

// `visit(row of bits, word)` for each of a column's words in turn. They are 0 past p.
template <typename Visit>
__device__ __forceinline__ void draw_column(const Draws& draws, long long column, Visit visit) {
    long long place = 0;
    for (int s = 0; s < draws.screens; ++s) {
        const long long row = draws.rows[s], index = draws.first + column;
        const double utility = column < draws.p ? draws.utilities[row * draws.p + column] : -1;
        const double peak = draws.peaks[s], power = draws.powers[s];
        Interval q = {-1, -1};
        for (int group = 0, size = draws.counts[s]; size > 0; ++group, size -= GROUP) {
            unsigned word = !(utility >= 0) ? 0 : size >= GROUP ? ~0u : (1u << size) - 1;
            if (word && draws.candidates)
                word &= draws.candidates[(row * draws.groups + group) * draws.p + column];
            if (word) {
                if (q.low < 0) q = enclose_q(utility, peak, power);
                const Bounds bounds = enclose_bits(draws.keys[group], index, q);
                word &= bounds.possible;
                if (word & ~bounds.sure)
                    word &= inclusion_bits(draws.keys[group], index, pow(fmin(utility, peak) / peak, power));
            }
            visit(place++, word);
        }
    }
}

// A thread for each column. The outputs start as zeros, and integers add up the same in any order.
__global__ void __launch_bounds__(THREADS, 2) mark(
    long long first_block, Draws draws,
    unsigned* sizes,    // (rows of bits x GROUP,): the columns of each slot
    unsigned* kept,     // a bit for each thread
    unsigned* totals) { // the kept columns of each block
    __shared__ unsigned tally[GROUP];

    const long long block = first_block + blockIdx.x, column = block * THREADS + threadIdx.x;
    bool any = false;
    draw_column(draws, column, [&](long long row, unsigned word) {
        if (threadIdx.x < GROUP) tally[threadIdx.x] = 0;
        __syncthreads();
        any |= word != 0;
        for (; word; word &= word - 1) atomicAdd(tally + __ffs(word) - 1, 1u);
        __syncthreads();
        if (threadIdx.x < GROUP && tally[threadIdx.x])
            atomicAdd(sizes + row * GROUP + threadIdx.x, tally[threadIdx.x]);
    });
    if (!any) return;
    atomicOr(kept + column / 32, 1u << column % 32);
    atomicAdd(totals + block, 1u);
}

// The same grid as `mark`.
__global__ void __launch_bounds__(THREADS, 2) compact(
    long long first_block, Draws draws, const unsigned* kept, const unsigned* totals, long long width,
    long long* columns,  // (width,): indices in X
    unsigned* bits) {    // (rows of bits, width)
    __shared__ unsigned before;

    const long long block = first_block + blockIdx.x, column = block * THREADS + threadIdx.x;
    if (!totals[block]) return;
    if (threadIdx.x == 0) before = 0;
    __syncthreads();
    unsigned share = 0;
    for (long long other = threadIdx.x; other < block; other += THREADS) share += totals[other];
    atomicAdd(&before, share);
    __syncthreads();

    const unsigned own = 1u << column % 32;
    if (!(kept[column / 32] & own)) return;
    long long place = before + __popc(kept[column / 32] & (own - 1));
    for (long long word = block * (THREADS / 32); word < column / 32; ++word) place += __popc(kept[word]);
    columns[place] = draws.first + column;
    draw_column(draws, column, [&](long long row, unsigned word) { bits[row * width + place] = word; });
}

// A block lists the columns that one replicate keeps in a run of a tile. Thread t takes every
// THREADS-th from t on, so that the reads coalesce: the order is fixed, but is not increasing.
__global__ void __launch_bounds__(THREADS) list_members(
    long long first_block,
    const unsigned* bits,     // (rows of bits, pitch)
    long long pitch, long long start, int width,
    const long long* slots,   // (replicates,)
    const long long* starts,  // (replicates + 1,): the room of each in `positions`
    int* positions,           // counted from `start`
    int* lengths) {           // (replicates,)
    __shared__ int found[THREADS];

    const long long b = first_block + blockIdx.x, room = starts[b + 1] - starts[b];
    const unsigned* words = bits + slots[b] / GROUP * pitch + start;
    const int bit = slots[b] % GROUP;
    int count = 0, rank = 0;
    for (int k = threadIdx.x; k < width; k += THREADS) count += words[k] >> bit & 1;
    found[threadIdx.x] = count;
    __syncthreads();
    for (int other = 0; other < threadIdx.x; ++other) rank += found[other];
    for (int k = threadIdx.x; k < width && rank < room; k += THREADS)
        if (words[k] >> bit & 1) positions[starts[b] + rank++] = k;
    if (threadIdx.x == THREADS - 1) lengths[b] = rank < room ? rank : room;
}
