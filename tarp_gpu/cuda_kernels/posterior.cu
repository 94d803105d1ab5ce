// The element-wise steps around the batched Cholesky factorisation and triangular solves.
// Each kernel has a thread for each element of its output.

#include "warps.cuh"

// cuSOLVER uses the other triangle as scratch, and leaves its verdicts on the device. Those pass a
// NaN, which always reaches the diagonal.
__global__ void __launch_bounds__(THREADS) finish_factors(
    long long first_block, const int* verdicts, long long count, int order,
    double* factors,  // (count, order, order)
    int* failed) {
    const long long at = thread_number(first_block), line = at / order, b = line / order;
    if (b >= count) return;
    if (at % order > line % order) factors[at] = 0;
    if (at % order == line % order && (verdicts[b] || !isfinite(factors[at]))) *failed = 1;
}

__global__ void __launch_bounds__(THREADS) noise_rates(
    long long first_block,
    const double* whitened,  // (count, order)
    const double* totals,    // (count,): y'W y
    const int* cuts,         // (count, cells)
    long long count, int order, int cells, double prior,
    double* rates) {         // (count, cells)
    const long long at = thread_number(first_block), b = at / cells;
    if (b >= count) return;
    const double* w = whitened + b * order;
    double explained = 0;
    for (int i = 0; i < cuts[at]; ++i) explained += w[i] * w[i];
    const double left = totals[b] - explained;
    rates[at] = prior + (left < 0 ? 0 : left) / 2;
}

// Some samples of each design, in the layout that cuBLAS solves in place.
__global__ void __launch_bounds__(THREADS) pick_samples(
    long long first_block,
    const double* design,  // (count, height, n)
    int height, int n,
    const int* samples,    // (count, width), or null for all
    long long count, int order, int width,
    double* sides) {       // (count, width, order)
    const long long at = thread_number(first_block), line = at / order, b = line / width;
    if (b >= count) return;
    sides[at] = design[(b * height + at % order) * n + (samples ? samples[line] : line % width)];
}

__global__ void __launch_bounds__(THREADS) forecast(
    long long first_block,
    const double* solved,    // (count, width, order)
    const double* whitened,  // (count, order)
    const int* cuts,         // (count, cells)
    long long count, int order, int cells, int width,
    double* locations,       // (count, cells, width)
    double* leverages) {
    const long long at = thread_number(first_block), line = at / width, b = line / cells;
    if (b >= count) return;
    const double *v = solved + (b * width + at % width) * order, *w = whitened + b * order;
    double location = 0, leverage = 0;
    for (int i = 0; i < cuts[line]; ++i) {
        location += w[i] * v[i];
        leverage += v[i] * v[i];
    }
    locations[at] = location;
    leverages[at] = leverage;
}
