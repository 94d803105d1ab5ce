// Z' = R X_gamma' for every replicate of a batch, as a tiled matrix product whose left operand is
// hashed straight into shared memory. R never reaches global memory.
//
// Each block owns one tile of one replicate's output, so there are no atomics and the order of
// every sum is fixed.

#include "stream.cuh"

constexpr int TILE_M = 64;   // rows of R. Small, because m is often below 100
constexpr int TILE_N = 128;  // samples
constexpr int DEPTH = 16;    // kept columns per step
constexpr int THREADS = 128;
constexpr int LANES = THREADS / DEPTH;  // threads that stage one column
constexpr int SPAN = 8;                 // each thread accumulates SPAN x SPAN outputs in registers

// Four resident blocks leave each thread 128 registers. From sm_100 on, that would spill.
#if __CUDA_ARCH__ >= 1000
constexpr int FLOAT_BLOCKS = 3;
#else
constexpr int FLOAT_BLOCKS = 4;
#endif

// Four neighbours, which shared memory serves in one wide load.
template <typename Real>
struct alignas(16) Quad {
    Real at[4];
};

// A thread's outputs are two quads half a tile apart, so a warp's loads cover distinct banks.
__device__ __forceinline__ int place(int thread, int i, int tile) {
    return 4 * thread + i % 4 + (i / 4) * (tile / 2);
}

// Launch with replicates x ceil(order / TILE_M) x ceil(n / TILE_N) blocks of THREADS threads.
template <typename Real>
__global__ void __launch_bounds__(THREADS, sizeof(Real) == 4 ? FLOAT_BLOCKS : 2) project(
    const Real* __restrict__ x,               // (K, n): standardised columns
    int n,
    const long long* __restrict__ columns,    // (K,): their indices in X
    const long long* __restrict__ positions,  // the rows of x that each replicate keeps, in turn
    const long long* __restrict__ ends,       // (replicates,): where each one's positions end
    const u64* __restrict__ keys,
    const long long* __restrict__ dims,
    const long long* __restrict__ thresholds,
    const double* __restrict__ gains,
    int order,
    double* __restrict__ z) {                 // (replicates, order, n), added to
    __shared__ Quad<Real> r_tile[DEPTH][TILE_M / 4];
    __shared__ Quad<Real> x_tile[DEPTH][(TILE_N + LANES) / 4];  // padded against bank conflicts

    const int across = (n + TILE_N - 1) / TILE_N, down = (order + TILE_M - 1) / TILE_M;
    const int replicate = blockIdx.x / (across * down);
    const int top = blockIdx.x / across % down * TILE_M, left = blockIdx.x % across * TILE_N;
    const int m = int(dims[replicate]);
    if (top >= m) return;

    const int slot = threadIdx.x / LANES, lane = threadIdx.x % LANES;
    const int tx = threadIdx.x % (TILE_N / SPAN), ty = threadIdx.x / (TILE_N / SPAN);
    const u64 key = keys[replicate];
    const unsigned threshold = unsigned(thresholds[replicate]);
    const long long begin = replicate ? ends[replicate - 1] : 0;
    const long long* next = positions + begin + slot;
    Real sums[SPAN][SPAN] = {};

    for (int remaining = int(ends[replicate] - begin); remaining > 0; remaining -= DEPTH) {
        // Past the last column, x is 0 and R's entries do not matter.
        const bool present = slot < remaining;
        const long long position = present ? *next : 0;
        next += DEPTH;
        const Real* values = x + position * n + left + lane;
        const int available = present ? n - left - lane : 0;
        Real staged[TILE_N / LANES];
#pragma unroll
        for (int i = 0; i < TILE_N / LANES; ++i)
            staged[i] = i * LANES < available ? values[i * LANES] : Real(0);

        // Hashing here hides the latency of those loads.
        const u64 column_key = child(key, columns[position]);
#pragma unroll
        for (int quad = lane; quad < lane + TILE_M / 4; quad += LANES) {
            const u64 hash = child(column_key, top / 4 + quad);
            Quad<Real> signs;
#pragma unroll
            for (int i = 0; i < 4; ++i) signs.at[i] = sign_of<Real>(hash, i, threshold);
            r_tile[slot][quad] = signs;
        }
#pragma unroll
        for (int i = 0; i < TILE_N / LANES; ++i)
            x_tile[slot][lane / 4 + i * (LANES / 4)].at[lane % 4] = staged[i];
        __syncthreads();

#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const Quad<Real> a[2] = {r_tile[k][ty], r_tile[k][ty + TILE_M / 8]};
            const Quad<Real> b[2] = {x_tile[k][tx], x_tile[k][tx + TILE_N / 8]};
#pragma unroll
            for (int i = 0; i < SPAN; ++i)
#pragma unroll
                for (int j = 0; j < SPAN; ++j)
                    sums[i][j] += a[i / 4].at[i % 4] * b[j / 4].at[j % 4];
        }
        __syncthreads();
    }

    const double gain = gains[replicate];
#pragma unroll
    for (int i = 0; i < SPAN; ++i) {
        const int row = top + place(ty, i, TILE_M);
#pragma unroll
        for (int j = 0; j < SPAN; ++j) {
            const int sample = left + place(tx, j, TILE_N);
            if (row < m && sample < n)
                z[((long long)replicate * order + row) * n + sample] += gain * sums[i][j];
        }
    }
}
