// `Backend.walk`. A warp has one block of columns for one vector, and a lane has one column.

#include "warps.cuh"

constexpr int COMPONENTS = 6;

struct Prior {
    const double* log_odds;  // (vectors, COMPONENTS)
    const double* gains;
    const double* shrinkage;
    const double* sizes;     // (vectors,)
};

__global__ void __launch_bounds__(THREADS, 1) walk(
    long long first_block,
    const double* __restrict__ sides,        // (vectors, width)
    const double* __restrict__ coef,
    const float* __restrict__ correlations,  // (blocks, WARP, WARP)
    Prior prior, long long vectors, long long width,
    double* __restrict__ steps,              // (vectors, width)
    double* __restrict__ totals) {           // (vectors, COMPONENTS + 1, blocks): the curvature is last
    const long long blocks = (width + WARP - 1) / WARP, warp = team_number(first_block, WARP);
    const long long v = warp / blocks, block = warp % blocks, own = v * COMPONENTS;
    if (v >= vectors) return;
    const int lane = threadIdx.x % WARP, count = int(min(width - block * WARP, (long long)WARP));
    const long long at = v * width + block * WARP + lane;
    const double size = prior.sizes[v], old = lane < count ? coef[at] : 0, side = lane < count ? sides[at] : 0;

    double taken = 0, step = 0, chances[COMPONENTS] = {};
    for (int j = 0; j < count; ++j) {
        if (lane == j) {
            const double b = side - taken + size * old;
            double peak = -0x1p1023, whole = 0, shrunk = 0;
#pragma unroll
            for (int m = 0; m < COMPONENTS; ++m)
                peak = fmax(peak, chances[m] = prior.log_odds[own + m] + prior.gains[own + m] * b * b);
#pragma unroll
            for (int m = 0; m < COMPONENTS; ++m) whole += chances[m] = exp(chances[m] - peak);
#pragma unroll
            for (int m = 0; m < COMPONENTS; ++m) shrunk += (chances[m] /= whole) * prior.shrinkage[own + m];
            steps[at] = step = b * shrunk - old;
        }
        taken += size * __shfl_sync(~0u, step, j) * correlations[(block * WARP + j) * WARP + lane];
    }
#pragma unroll
    for (int m = 0; m <= COMPONENTS; ++m) {
        const double total = warp_sum(m < COMPONENTS ? chances[m % COMPONENTS] : step * taken);
        if (lane == 0) totals[(own + v + m) * blocks + block] = total;
    }
}
