// coef = the sum over replicates of R' theta, with R hashed again rather than read.
//
// A warp owns a column. Its threads walk the same set bits, so they never diverge, and they split
// the rows of R between them, so they read theta side by side.

#include "stream.cuh"

constexpr int WARP = 32;
constexpr int COLUMNS = 8;  // per block

// Launch with ceil(width / COLUMNS) blocks of COLUMNS * WARP threads.
__global__ void __launch_bounds__(COLUMNS * WARP) back_project(
    const long long* __restrict__ columns,  // (width,): indices in X
    const unsigned* __restrict__ bits,      // (groups, width)
    long long width, int groups,
    const int* __restrict__ slots,          // (groups * GROUP,): each replicate's place below, or -1
    const u64* __restrict__ keys,
    const long long* __restrict__ dims,
    const long long* __restrict__ thresholds,
    const double* __restrict__ gains,
    const double* __restrict__ theta,       // (replicates, responses, order)
    int responses, int order,
    double* __restrict__ coef) {            // (responses, width), added to
    __shared__ double partial[COLUMNS][WARP];

    const int lane = threadIdx.x % WARP, own = threadIdx.x / WARP;
    const long long position = (long long)blockIdx.x * COLUMNS + own;
    const bool inside = position < width;

    for (int response = 0; response < responses; ++response) {
        double sum = 0;
        for (int group = 0; inside && group < groups; ++group) {
            for (unsigned word = bits[group * width + position]; word; word &= word - 1) {
                const int slot = slots[group * GROUP + __ffs(word) - 1];
                if (slot < 0) continue;
                const u64 column_key = child(keys[slot], columns[position]);
                const double* values = theta + ((long long)slot * responses + response) * order;
                const int m = int(dims[slot]);
                double product = 0;
                for (int quad = lane; 4 * quad < m; quad += WARP) {
                    const u64 hash = child(column_key, quad);
                    for (int i = 0; i < 4 && 4 * quad + i < m; ++i)
                        product += sign_of<double>(hash, i, thresholds[slot]) * values[4 * quad + i];
                }
                sum += gains[slot] * product;
            }
        }
        partial[own][lane] = sum;
        __syncthreads();
        if (inside && lane == 0) {
            double total = 0;
            for (int l = 0; l < WARP; ++l) total += partial[own][l];
            coef[response * width + position] += total;
        }
        __syncthreads();
    }
}
