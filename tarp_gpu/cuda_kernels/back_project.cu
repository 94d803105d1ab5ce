// coef = each fold's sum over replicates of R' theta, with R hashed again rather than read.
//
// A warp owns a column. Its threads meet the same replicates, so they never diverge, and they split
// the rows of R between them, so they read theta side by side.

#include "batch.cuh"

constexpr int THREADS = 256;
constexpr int WARP = 32;
constexpr int COLUMNS = 8;  // per block

// A block for each response of each COLUMNS columns.
__global__ void __launch_bounds__(THREADS) back_project(
    long long first_block, Batch batch,
    const long long* __restrict__ columns,  // (width,): indices in X
    const unsigned* __restrict__ bits,      // (rows, width)
    long long width,
    const double* __restrict__ theta,       // (replicates, responses, order)
    int responses, int order,
    double* __restrict__ coef) {            // (folds, responses, width), added to
    __shared__ double partial[COLUMNS][WARP + 1];

    const int lane = threadIdx.x % WARP, own = threadIdx.x / WARP;
    const long long block = first_block + blockIdx.x, response = block % responses;
    const long long left = block / responses * COLUMNS, position = left + own;

    double sum = 0;
    for (long long b = 0; b < batch.count; ++b) {
        const u64 slot = batch.slots[b];
        if (position < width && bits[slot / GROUP * width + position] >> slot % GROUP & 1) {
            const u64 column_key = child(batch.keys[b], columns[position]);
            const double* values = theta + (b * responses + response) * order;
            const int m = int(batch.dims[b]);
            double product = 0;
            for (int quad = lane; 4 * quad < m; quad += WARP) {
                const u64 hash = child(column_key, quad);
                for (int i = 0; i < 4 && 4 * quad + i < m; ++i)
                    product += sign_of<double>(hash, i, batch.thresholds[b]) * values[4 * quad + i];
            }
            sum += batch.gains[b] * product;
        }
        if (b + 1 < batch.count && batch.folds[b + 1] == batch.folds[b]) continue;

        partial[own][lane] = sum;
        sum = 0;
        __syncthreads();
        if (threadIdx.x < COLUMNS && left + threadIdx.x < width) {
            double total = 0;
            for (int l = 0; l < WARP; ++l) total += partial[threadIdx.x][l];
            coef[(batch.folds[b] * responses + response) * width + left + threadIdx.x] += total;
        }
        __syncthreads();
    }
}
