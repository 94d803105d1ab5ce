// One read of X gives each column's correlation on every fold, and its Bernoulli draws for all
// replicates.
//
// q needs the largest correlation of all, which no block knows yet. So the draws use the largest
// seen so far. That can only raise q, and draw.cu redraws the survivors against the final one.

#include "bounds.cuh"
#include "moments.cuh"

// See `ScanRequest`.
struct Request {
    const double* variables;  // (Q, n)
    const int* uses;          // (folds, U): the same for all folds of a pass
    const double* totals;     // (passes, LANES, U): of the weighted variables
    const double* mixing;     // (folds, U, U)
    const double* deltas;     // (folds,)
    const u64* keys;          // (groups,)
    double constant;
    double explained;
    int used;                 // U
    int covariates;
    int groups;
};

// From the centred products with the U variables, which lie `step` apart.
__device__ __forceinline__ double correlate(
    const Request& request, long long fold, const double* products, long long step, double squares) {
    if (!isfinite(squares)) return not_a_number();
    if (squares == 0) return request.constant;
    const double* mixing = request.mixing + fold * request.used * request.used;
    double left = squares, signal = 0;
    for (int i = 0; i < request.used; ++i, mixing += request.used) {
        double t = 0;
        for (int u = 0; u < request.used; ++u) t += mixing[u] * products[u * step];
        if (i < request.covariates) left -= t * t;
        else signal += t * t;
    }
    return left > request.explained * squares ? sqrt(signal / left) : 0;
}

// A block for each pass of each SIDE columns.
__global__ void __launch_bounds__(THREADS, 2) scan(
    long long first_block, Matrix x, Lanes lanes, Request request,
    long long start,         // x's first column among the p below
    long long p,
    long long first,         // the index in X of the first of those
    double* products,        // (folds, U, x.width): scratch
    u64* peaks,              // (folds,): 1 + the bits of a double, which sort as it does
    double* correlation,     // (folds, p)
    unsigned* candidates) {  // (folds, groups, p)
    __shared__ Staged staged;

    const long long block = first_block + blockIdx.x, pass = block % lanes.passes;
    const long long left = block / lanes.passes * SIDE, own = left + threadIdx.x % SIDE;
    const long long lane = pass * LANES + threadIdx.x / SIDE, fold = lanes.folds[lane];
    const int* uses = request.uses + (long long)lanes.folds[pass * LANES] * request.used;
    const bool active = fold >= 0 && own < x.width;

    double squares = 0;
    for (int base = 0; base < request.used; base += PROBES) {
        Probes probes = {{}, request.totals + lane * request.used + base};
        probes.count = min(PROBES, request.used - base);
#pragma unroll
        for (int v = 0; v < PROBES; ++v)
            if (v < probes.count) probes.values[v] = request.variables + (long long)uses[base + v] * x.n;
        const Sums sums = sum_fold(x, left, lanes, pass, probes, staged);
        if (!active) continue;
        squares = sums.centred_squares();
        double* centred = products + (fold * request.used + base) * x.width + own;
#pragma unroll
        for (int v = 0; v < PROBES; ++v)
            if (v < probes.count) centred[v * x.width] = sums.product[v] - sums.centre() * sums.level[v];
    }
    if (!active) return;

    const long long column = start + own;
    const double r = correlate(
        request, fold, products + fold * request.used * x.width + own, x.width, squares);
    correlation[fold * p + column] = r;
    // Looking first spares nearly every column the atomic.
    const u64 rank = r < 0 ? 0 : u64(__double_as_longlong(r)) + 1, best = peaks[fold];
    if (rank > best) atomicMax(peaks + fold, rank);

    const double peak = rank < best ? __longlong_as_double(best - 1) : r;
    const Interval q = r >= 0 ? enclose_q(r, peak, request.deltas[fold]) : Interval{0, 0};
    for (int group = 0; group < request.groups; ++group)
        candidates[(fold * request.groups + group) * p + column] =
            enclose_bits(request.keys[group], first + column, q).possible;
}
