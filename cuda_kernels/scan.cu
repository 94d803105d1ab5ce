// One read of X gives each column's mean, scale and correlation on every fold, and its Bernoulli
// draws for all replicates.
//
// q needs the largest correlation of all, which no block knows yet. So the draws use the largest
// seen so far. That can only raise q, and draw.cu redraws the survivors against the final one.

#include "stream.cuh"

constexpr int SIDE = 32;  // a block owns this many columns, and reads them this many rows at a time
constexpr int LANES = 8;  // threads that share a column
constexpr int TASKS = 6;  // (fold, target) pairs per read: a fit and its five calibration folds

struct Sums {
    double shifted, squares, product;  // over observed rows, of x - anchor
    double absent, absent_target;      // the weights and targets of the missing rows
};

template <typename T>
__device__ __forceinline__ bool is_gap(double value) {
    return sizeof(T) == 1 ? value == -127 : value != value;
}

template <typename T, bool ColumnMajor>
__device__ __forceinline__ double load(const T* x, int n, long long p, int row, long long column) {
    return double(x[ColumnMajor ? column * n + row : row * p + column]);
}

// A training value to shift by: then a large mean cancels nothing, and a constant sums to exactly 0.
template <typename T, bool ColumnMajor>
__device__ __forceinline__ double find_anchor(
    const T* x, int n, long long p, long long column, const double* weights, bool gaps) {
    for (int row = 0; row < n; ++row) {
        if (weights[row] == 0) continue;
        const double value = load<T, ColumnMajor>(x, n, p, row, column);
        if (!(gaps && is_gap<T>(value))) return value;
    }
    return 0;
}

// Single precision is enough here, because rounding up keeps the draws a superset.
__device__ __forceinline__ double provisional_q(double correlation, double peak, double delta) {
    const float ratio = correlation < peak ? float(correlation / peak) * 1.000001f + 1e-30f : 1.0f;
    return fmin(1.0, 1.001 * powf(ratio, float(delta)));
}

// Launch with ceil(p / SIDE) blocks of SIDE * LANES threads.
template <typename T, bool ColumnMajor>
__global__ void __launch_bounds__(SIDE * LANES) scan(
    const T* __restrict__ x,             // (n, p), or (p, n) if ColumnMajor
    int n, long long p,
    long long first,                     // column 0's index in the whole of X
    int gaps,
    const double* __restrict__ weights,  // (folds, n)
    const double* __restrict__ sizes,    // (folds,): the sums of the weights
    const double* __restrict__ targets,  // (folds, responses, n)
    int folds, int responses,
    const double* __restrict__ deltas,   // (folds,)
    const u64* __restrict__ keys,        // (groups,)
    int groups,
    u64* peaks,                          // (folds,): the bits of a double, which sort as it does
    double* mean, double* scale, double* correlation,  // (folds, p)
    unsigned* candidates) {              // (folds, groups, p)
    __shared__ double tile[SIDE][SIDE + 1];  // padded, so a transposed write hits distinct banks
    __shared__ Sums partial[LANES][SIDE];

    // A warp is one lane of all 32 columns, so it reads each weight as a broadcast.
    const int own = threadIdx.x % SIDE, lane = threadIdx.x / SIDE;
    const long long left = (long long)blockIdx.x * SIDE, column = left + own;
    const bool inside = column < p;
    double signal = 0;

    for (int base = 0; base < folds * responses; base += TASKS) {
        const int count = min(TASKS, folds * responses - base);
        Sums sums[TASKS] = {};
        double anchors[TASKS] = {};
#pragma unroll
        for (int t = 0; t < TASKS; ++t) {
            if (t >= count || !inside) continue;
            const double* own_weights = weights + (long long)((base + t) / responses) * n;
            anchors[t] = find_anchor<T, ColumnMajor>(x, n, p, column, own_weights, gaps);
        }

        for (int top = 0; top < n; top += SIDE) {
            // Neighbouring threads read neighbouring addresses in either layout.
            for (int slow = lane; slow < SIDE; slow += LANES) {
                const int i = ColumnMajor ? own : slow, j = ColumnMajor ? slow : own;
                const bool valid = top + i < n && left + j < p;
                tile[i][j] = valid ? load<T, ColumnMajor>(x, n, p, top + i, left + j) : 0;
            }
            __syncthreads();
            for (int i = lane; i < SIDE && top + i < n; i += LANES) {
                const double value = tile[i][own];
                const bool missing = gaps && is_gap<T>(value);
#pragma unroll
                for (int t = 0; t < TASKS; ++t) {
                    if (t >= count) continue;
                    const double weight = weights[(long long)((base + t) / responses) * n + top + i];
                    const double target = targets[(long long)(base + t) * n + top + i];
                    if (missing) {
                        sums[t].absent += weight;
                        sums[t].absent_target += target;
                    } else {
                        const double shifted = value - anchors[t];
                        sums[t].shifted += weight * shifted;
                        sums[t].squares += weight * shifted * shifted;
                        sums[t].product += target * shifted;
                    }
                }
            }
            __syncthreads();
        }

#pragma unroll
        for (int t = 0; t < TASKS; ++t) {
            if (t >= count) continue;
            partial[lane][own] = sums[t];
            __syncthreads();
            if (lane == 0 && inside) {
                Sums total = {};
                for (int l = 0; l < LANES; ++l) {
                    total.shifted += partial[l][own].shifted;
                    total.squares += partial[l][own].squares;
                    total.product += partial[l][own].product;
                    total.absent += partial[l][own].absent;
                    total.absent_target += partial[l][own].absent_target;
                }
                const int fold = (base + t) / responses;
                const double centre = total.shifted / fmax(sizes[fold] - total.absent, 1.0);
                const double product = total.product + total.absent_target * centre;
                signal += product * product;
                if ((base + t + 1) % responses == 0) {
                    const double raw = total.squares - total.shifted * centre;
                    const double squares = raw < 0 ? 0 : raw;  // fmax would hide a NaN
                    const double r = squares > 0 ? sqrt(signal / squares) : 0;
                    mean[fold * p + column] = anchors[t] + centre;
                    scale[fold * p + column] = sqrt(squares / (sizes[fold] - 1));
                    correlation[fold * p + column] = r;
                    // Looking first spares nearly every column the atomic.
                    if (r > __longlong_as_double(peaks[fold]))
                        atomicMax(peaks + fold, u64(__double_as_longlong(r)));
                    signal = 0;
                }
            }
            __syncthreads();
        }
    }

    for (int job = lane; inside && job < folds * groups; job += LANES) {
        const int fold = job / groups;
        const double peak = __longlong_as_double(peaks[fold]);
        const double q = provisional_q(correlation[fold * p + column], peak, deltas[fold]);
        candidates[job * p + column] = inclusion_bits(keys[job % groups], first + column, q);
    }
}
