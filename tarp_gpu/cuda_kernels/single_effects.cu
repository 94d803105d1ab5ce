// `Backend.single_effects`. A block has one system, and runs all its rounds. A thread has one column.

#include "warps.cuh"

struct Prior {
    const double* odds;  // (systems, width)
    double variance;
    int effects;
    int rounds;
};

__device__ __forceinline__ double block_max(double value) {
    __shared__ double partial[WARPS];
    for (int distance = WARP / 2; distance; distance /= 2)
        value = fmax(value, __shfl_xor_sync(~0u, value, distance));
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    for (int warp = 0; warp < WARPS; ++warp) value = fmax(value, partial[warp]);
    return value;  // a barrier must come before the next call
}

__global__ void __launch_bounds__(THREADS, 2) single_effects(
    long long first_block,
    const double* matrices,  // (systems, width, width), where width is at most THREADS
    const double* sides,     // (systems, responses, width)
    const double* noise, Prior prior, int responses, int width,
    double* scratch,         // (systems, 2 + effects, responses, width)
    double* coef,            // (systems, responses, width)
    double* inclusion) {     // (systems, width)
    const long long system = first_block + blockIdx.x, area = (long long)responses * width;
    const int j = threadIdx.x;
    const long long end = j < width ? area : 0;  // a spare thread only joins in the sums
    const double* matrix = matrices + system * width * width;
    // The sides less M times the coefficients, the latest mean, and M times each effect's mean.
    double* left = scratch + system * (2 + prior.effects) * area;
    double* mean = left + area;
    double* explained = mean + area;
    coef = coef + system * area;

    const double size = end ? prior.variance * matrix[j * width + j] : 0;
    const double shrunk = prior.variance / (1 + size), cost = 0.5 * responses * log1p(size);
    const double prior_odds = end ? prior.odds[system * width + j] : 0;
    for (long long at = j; at < end; at += width) {
        left[at] = sides[system * area + at];
        coef[at] = 0;
    }

    double absent = 1;
    for (int round = 0; round < prior.rounds; ++round) {
        const bool is_last = round == prior.rounds - 1;
        for (int effect = 0; effect < prior.effects; ++effect) {
            double* own = explained + effect * area;
            double length = 0;
            for (long long at = j; at < end; at += width) {
                if (round) left[at] += own[at];
                length += left[at] * left[at];
            }
            const double log_factor = shrunk * length / (2 * noise[system] + 0x1p-1022) - cost;
            const double peak = block_max(fmax(log_factor, 0.0));
            const double odds = prior_odds * exp(log_factor - peak);
            const double chance = odds / (block_sum(odds) + exp(-peak) + 0x1p-1022);
            if (is_last) absent *= 1 - chance;
            for (long long at = j; at < end; at += width) mean[at] = chance * shrunk * left[at];
            __syncthreads();
            for (long long at = j; at < end; at += width) {
                double sum = 0;
                for (int i = 0; i < width; ++i) sum += mean[at - j + i] * matrix[i * width + j];
                own[at] = sum;
                left[at] -= sum;
                if (is_last) coef[at] += mean[at];
            }
        }
    }
    if (end) inclusion[system * width + j] = 1 - absent;
}
