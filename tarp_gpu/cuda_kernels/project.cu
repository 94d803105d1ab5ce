// Z' = R X_gamma' for every replicate of a batch, as a tiled matrix product whose left operand is
// hashed straight into shared memory. R never reaches global memory.
//
// A block owns one tile of one replicate's output, for one part of its kept columns. `add_parts`
// then sums the parts in turn, so there are no atomics and the order of every sum is fixed.

#include "batch.cuh"

constexpr int TILE_M = 64;   // rows of R. Small, because m is often below 100
constexpr int TILE_N = 128;  // samples
constexpr int DEPTH = 16;    // kept columns per step
constexpr int THREADS = 128;
constexpr int LANES = THREADS / DEPTH;  // threads that stage one column
constexpr int SPAN = 8;                 // each thread accumulates SPAN x SPAN outputs in registers
constexpr int WARP_ROWS = 32 * SPAN * SPAN / TILE_N;

// Four neighbours, which memory serves in one wide load.
template <typename Real>
struct alignas(16) Quad {
    Real at[4];
};

// A block for each replicate, part, TILE_M rows and TILE_N samples.
template <typename Real>
__global__ void __launch_bounds__(THREADS, sizeof(Real) == 4 ? 3 : 2) project(
    long long first_block, Batch batch, Members members,
    const Real* __restrict__ x,             // (planes, members.width, pitch): standardised
    const long long* __restrict__ columns,  // (members.width,): their indices in X
    int pitch,                              // n, rounded up to whole quads
    int order, int parts,
    Real* __restrict__ partial) {           // (replicates, parts, order, pitch)
    __shared__ Quad<Real> r_tile[DEPTH][TILE_M / 4];
    __shared__ Quad<Real> x_tile[DEPTH][TILE_N / 4];

    const int across = (pitch + TILE_N - 1) / TILE_N, down = (order + TILE_M - 1) / TILE_M;
    const long long block = first_block + blockIdx.x, job = block / across / down, b = job / parts;
    const int top = block / across % down * TILE_M, left = block % across * TILE_N;
    const int m = int(batch.dims[b]);
    if (top >= m) return;

    const int slot = threadIdx.x / LANES, lane = threadIdx.x % LANES;
    const int tx = threadIdx.x % (TILE_N / SPAN), ty = threadIdx.x / (TILE_N / SPAN);
    const bool is_padding = top + threadIdx.x / 32 * WARP_ROWS >= m;  // the same in a whole warp
    const u64 key = batch.keys[b];
    const unsigned threshold = unsigned(batch.thresholds[b]);
    const int* positions = members.positions + members.starts[b];
    const int share = (members.lengths[b] + parts * DEPTH - 1) / (parts * DEPTH) * DEPTH;
    const int begin = job % parts * share, end = min(begin + share, members.lengths[b]);
    const Real* plane = x + (long long)members.planes[b] * members.width * pitch + left;
    Real sums[SPAN][SPAN] = {};

    for (int step = begin; step < end; step += DEPTH) {
        // Past the last column, it is read again with a threshold that makes R 0.
        const int position = positions[min(step + slot, end - 1)];
        const unsigned limit = step + slot < end ? threshold : 0;
        const Quad<Real>* values = (const Quad<Real>*)(plane + (long long)position * pitch) + lane;
        Quad<Real> staged[TILE_N / 4 / LANES] = {};
#pragma unroll
        for (int i = 0; i < TILE_N / 4 / LANES; ++i)
            if (left + 4 * (lane + i * LANES) < pitch) staged[i] = values[i * LANES];

        // Hashing here hides the latency of those loads.
        const u64 column_key = child(key, columns[position]);
#pragma unroll
        for (int i = 0; i < TILE_M / 4 / LANES; ++i) {
            const u64 hash = child(column_key, top / 4 + lane + i * LANES);
            Quad<Real> signs;
#pragma unroll
            for (int j = 0; j < 4; ++j) signs.at[j] = sign_of<Real>(hash, j, limit);
            r_tile[slot][lane + i * LANES] = signs;
        }
#pragma unroll
        for (int i = 0; i < TILE_N / 4 / LANES; ++i) x_tile[slot][lane + i * LANES] = staged[i];
        __syncthreads();

        if (!is_padding) {
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) {
                // A thread's two quads of samples are half a tile apart, for distinct banks.
                const Quad<Real> r[2] = {r_tile[k][2 * ty], r_tile[k][2 * ty + 1]};
                const Quad<Real> v[2] = {x_tile[k][tx], x_tile[k][tx + TILE_N / 8]};
#pragma unroll
                for (int i = 0; i < SPAN; ++i)
#pragma unroll
                    for (int j = 0; j < SPAN; ++j)
                        sums[i][j] += r[i / 4].at[i % 4] * v[j / 4].at[j % 4];
            }
        }
        __syncthreads();
    }

#pragma unroll
    for (int i = 0; i < SPAN; ++i) {
#pragma unroll
        for (int j = 0; j < SPAN; j += 4) {
            const int row = top + SPAN * ty + i, sample = left + 4 * tx + j * (TILE_N / SPAN);
            if (row < m && sample < pitch)
                *(Quad<Real>*)(partial + (job * order + row) * pitch + sample) = {
                    {sums[i][j], sums[i][j + 1], sums[i][j + 2], sums[i][j + 3]}};
        }
    }
}

// A block for each row of z.
template <typename Real>
__global__ void __launch_bounds__(THREADS) add_parts(
    long long first_block, Batch batch, const Real* partial, int pitch, int order, int parts, int n,
    int resumes,  // whether z holds the sum over earlier columns
    double* z) {  // (replicates, order, n)
    const long long line = first_block + blockIdx.x, b = line / order, row = line % order;
    const bool inside = row < batch.dims[b];
    for (int i = threadIdx.x; i < n; i += THREADS) {
        Real sum = 0;
        for (int part = 0; inside && part < parts; ++part)
            sum += partial[((b * parts + part) * order + row) * pitch + i];
        const double earlier = resumes ? z[line * n + i] : 0;
        z[line * n + i] = inside ? earlier + batch.gains[b] * sum : 0;
    }
}
