// Summaries of a tile's columns, which are standardised as they are read.

#include "matrix.cuh"
#include "warps.cuh"

constexpr int COLUMNS = 8;  // per block of `fourth_moments`

// A warp owns a column, and reads its rows side by side.
__global__ void __launch_bounds__(THREADS) fourth_moments(
    long long first_block, Matrix x,
    const double* __restrict__ mean,     // (x.width,)
    const double* __restrict__ inverse_sd,
    const double* __restrict__ weights,  // (x.n,)
    double* __restrict__ moments) {      // (x.width,)
    __shared__ double partial[COLUMNS][WARP + 1];

    const int lane = threadIdx.x % WARP, own = threadIdx.x / WARP;
    const long long left = (first_block + blockIdx.x) * COLUMNS, column = left + own;

    double sum = 0;
    for (int i = lane; column < x.width && i < x.n; i += WARP) {
        const double value = load(x, i, column);
        const double z = is_gap(x, value) ? 0 : (value - mean[column]) * inverse_sd[column];
        sum += weights[i] * (z * z) * (z * z);
    }
    partial[own][lane] = sum;
    __syncthreads();
    if (threadIdx.x >= COLUMNS || left + threadIdx.x >= x.width) return;
    double total = 0;
    for (int l = 0; l < WARP; ++l) total += partial[threadIdx.x][l];
    moments[left + threadIdx.x] = total;
}

// A thread owns one row of one bucket, so no sum needs an atomic, and its order is fixed.
__global__ void __launch_bounds__(THREADS) sketch(
    long long first_block, Matrix x,
    const double* __restrict__ mean,          // (x.width,)
    const double* __restrict__ inverse_sd,
    const long long* __restrict__ positions,  // (count, width)
    const double* __restrict__ scales,        // (count, width)
    const long long* __restrict__ starts,     // (count, size + 1)
    long long count, long long width, long long size,
    double* __restrict__ values) {            // (count, size, x.n)
    const long long at = thread_number(first_block);
    if (at >= count * size * x.n) return;
    const int row = int(at % x.n);
    const long long bucket = at / x.n % size, number = at / x.n / size;
    const long long* ends = starts + number * (size + 1) + bucket;

    double sum = 0;
    for (long long member = ends[0]; member < ends[1]; ++member) {
        const long long column = positions[number * width + member];
        const double value = load(x, row, column), scale = scales[number * width + member];
        if (!is_gap(x, value)) sum += scale * ((value - mean[column]) * inverse_sd[column]);
    }
    values[at] = sum;
}
