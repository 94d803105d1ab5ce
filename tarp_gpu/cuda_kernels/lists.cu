// Each list's own columns of a tile, which are standardised as they are read.

#include "matrix.cuh"
#include "warps.cuh"

constexpr int ABREAST = 4;  // vectors that share one read of a column

struct Lists {
    const double* mean;          // (x.width,)
    const double* inverse_sd;
    const long long* positions;  // (count, width), or (1, width) with a step of 0
    const double* variances;     // (count, width), or null for ones
    long long step;
    long long count;
    long long width;
};

__device__ __forceinline__ double centred(const Matrix& x, int row, long long column, double mean) {
    const double value = load(x, row, column);
    return is_gap(x, value) ? 0 : value - mean;
}

// A span of each list, times the roots of its variances. A warp writes one column.
template <typename Real>
__global__ void __launch_bounds__(THREADS) list_columns(
    long long first_block, Matrix x, Lists lists, long long start, long long span,
    const long long* __restrict__ rows,  // (count, height), or null for all
    int height,
    Real* __restrict__ out) {            // (count, span, height)
    const long long line = team_number(first_block, WARP), b = line / span, k = start + line % span;
    if (b >= lists.count) return;
    const long long column = lists.positions[b * lists.step + k];
    const double root = lists.variances ? sqrt(lists.variances[b * lists.width + k]) : 1;
    const double mean = lists.mean[column], scale = lists.inverse_sd[column] * root;
    for (int i = threadIdx.x % WARP; i < height; i += WARP)
        out[line * height + i] = Real(centred(x, rows ? int(rows[b * height + i]) : i, column, mean) * scale);
}

// V Z u. A warp has one column of one list, and reads its rows side by side.
__global__ void __launch_bounds__(THREADS) list_dots(
    long long first_block, Matrix x, Lists lists,
    const double* __restrict__ vectors,  // (count, per_list, x.n)
    int per_list,
    double* __restrict__ coef) {         // (count, per_list, width)
    const long long line = team_number(first_block, WARP), b = line / lists.width, k = line % lists.width;
    if (b >= lists.count) return;
    const long long column = lists.positions[b * lists.step + k];
    const double mean = lists.mean[column];
    const double scale = lists.inverse_sd[column] * (lists.variances ? lists.variances[line] : 1);
    for (int first = 0; first < per_list; first += ABREAST) {
        const long long vector = b * per_list + first;
        double sums[ABREAST] = {};
        for (int i = threadIdx.x % WARP; i < x.n; i += WARP) {
            const double value = centred(x, i, column, mean);
#pragma unroll
            for (int j = 0; j < ABREAST; ++j)
                if (first + j < per_list) sums[j] += value * vectors[(vector + j) * x.n + i];
        }
#pragma unroll
        for (int j = 0; j < ABREAST; ++j) {
            if (first + j >= per_list) break;
            const double product = warp_sum(sums[j]);
            if (threadIdx.x % WARP == 0) coef[(vector + j) * lists.width + k] = product * scale;
        }
    }
}

// Z' coef. A block has WARP rows of ABREAST vectors of one list, whose columns its warps share out.
__global__ void __launch_bounds__(THREADS) list_sums(
    long long first_block, Matrix x, Lists lists,
    const double* __restrict__ coef,  // (count, per_list, width)
    int per_list,
    double* __restrict__ fitted) {    // (count, per_list, x.n)
    __shared__ double partial[WARPS][ABREAST][WARP];

    const int down = (x.n + WARP - 1) / WARP, groups = (per_list + ABREAST - 1) / ABREAST;
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    const long long block = first_block + blockIdx.x, b = block / down / groups;
    const int row = int(block % down) * WARP + lane, first = int(block / down % groups) * ABREAST;
    const long long vector = b * per_list + first;

    double sums[ABREAST] = {};
    for (long long k = warp; k < lists.width && row < x.n; k += WARPS) {
        const long long column = lists.positions[b * lists.step + k];
        const double z = centred(x, row, column, lists.mean[column]) * lists.inverse_sd[column];
#pragma unroll
        for (int j = 0; j < ABREAST; ++j)
            if (first + j < per_list) sums[j] += z * coef[(vector + j) * lists.width + k];
    }
#pragma unroll
    for (int j = 0; j < ABREAST; ++j) partial[warp][j][lane] = sums[j];
    __syncthreads();
    if (warp >= ABREAST || first + warp >= per_list || row >= x.n) return;
    double total = 0;
    for (int w = 0; w < WARPS; ++w) total += partial[w][warp][lane];
    fitted[(vector + warp) * x.n + row] = total;
}
