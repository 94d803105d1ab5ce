// Weighted sums of a block's columns on several folds, for the price of one.
//
// The host deals the rows to lanes so that no fold splits a lane. A warp first sums one lane, for
// all SIDE columns, and then adds up the lanes of one fold.

#include "matrix.cuh"

constexpr int THREADS = 256;
constexpr int SIDE = 32;   // columns of a block
constexpr int LANES = 8;   // warps of a block, and the most folds in a pass
constexpr int ROWS = 64;   // staged at a time
constexpr int PROBES = 4;  // variables that one read multiplies X by

// See backends/cuda/lanes.py.
struct Lanes {
    const int* rows;        // (passes, n + LANES): each lane's, increasing, and then a huge number
    const int* starts;      // (passes, LANES): in those
    const double* weights;  // (passes, n)
    const double* totals;   // (passes, LANES): of those
    const int* folds;       // (passes, LANES), or -1
    const double* counts;   // (passes, LANES, LANES): how often each of those has each lane
    int passes;
};

struct Probes {
    const double* values[PROBES];  // (n,) each
    const double* totals;          // (count,): their weighted sums over this thread's lane
    int count;
};

// Weighted, over the observed rows, with d = x - anchor. As the anchor is one of the values, a large
// mean cancels nothing, and a constant column sums to exactly 0.
struct Sums {
    double anchor, weight, shifted, squares;  // of 1, d and d^2
    double level[PROBES], product[PROBES];    // of each probe v, and of v d

    __device__ double centre() const { return weight > 0 ? shifted / weight : 0; }

    __device__ double centred_squares() const {
        const double raw = squares - shifted * centre();
        return raw < 0 ? 0 : raw;  // fmax would hide a NaN
    }
};

union Staged {
    double tile[ROWS][SIDE + 1];  // padded, so that a transposed access hits distinct banks
    Sums lanes[LANES][SIDE];
};

// Neighbouring threads read neighbouring addresses in either layout.
__device__ __forceinline__ void stage(const Matrix& x, int top, long long left, Staged& staged) {
    const bool by_column = x.row_step == 1;
    for (int at = threadIdx.x; at < ROWS * SIDE; at += THREADS) {
        const int i = by_column ? at % ROWS : at / SIDE, j = by_column ? at / ROWS : at % SIDE;
        if (top + i < x.n) staged.tile[i][j] = left + j < x.width ? load(x, top + i, left + j) : 0;
    }
    __syncthreads();
}

__device__ __forceinline__ Sums sum_lane(
    const Matrix& x, long long left, const Lanes& lanes, long long pass, const Probes& probes,
    Staged& staged) {
    const int own = threadIdx.x % SIDE, lane = threadIdx.x / SIDE;
    const int* next = lanes.rows + pass * (x.n + LANES) + lanes.starts[pass * LANES + lane];
    const double* weights = lanes.weights + pass * x.n;
    Sums sums = {};
    sums.weight = lanes.totals[pass * LANES + lane];
#pragma unroll
    for (int v = 0; v < PROBES; ++v) sums.level[v] = v < probes.count ? probes.totals[v] : 0;

    bool seen = false;
    for (int top = 0; top < x.n; top += ROWS) {
        stage(x, top, left, staged);
        for (int row; (row = *next) < top + ROWS; ++next) {
            const double value = staged.tile[row - top][own], weight = weights[row];
            if (is_gap(x, value)) {
                sums.weight -= weight;
#pragma unroll
                for (int v = 0; v < PROBES; ++v)
                    if (v < probes.count) sums.level[v] -= weight * probes.values[v][row];
                continue;
            }
            if (!seen) sums.anchor = value, seen = true;
            const double d = value - sums.anchor, weighted = weight * d;
            sums.shifted += weighted;
            sums.squares += weighted * d;
#pragma unroll
            for (int v = 0; v < PROBES; ++v) {
                if (v >= probes.count) break;
                sums.product[v] += weighted * probes.values[v][row];
            }
        }
        __syncthreads();
    }
    if (!seen) sums.weight = 0;
    if (!isfinite(sums.anchor * sums.anchor)) sums.squares = not_a_number();
    return sums;
}

__device__ __forceinline__ void add_lane(Sums& fold, const Sums& lane, double count, int probes) {
    if (count == 0 || lane.weight == 0) {
        if (!isfinite(lane.squares)) fold.squares = not_a_number();
        return;
    }
    if (fold.weight == 0) fold.anchor = lane.anchor;
    const double offset = lane.anchor - fold.anchor, shifted = lane.shifted + offset * lane.weight;
    fold.weight += count * lane.weight;
    fold.shifted += count * shifted;
    fold.squares += count * (lane.squares + offset * (lane.shifted + shifted));
#pragma unroll
    for (int v = 0; v < PROBES; ++v) {
        if (v >= probes) break;
        fold.level[v] += count * lane.level[v];
        fold.product[v] += count * (lane.product[v] + offset * lane.level[v]);
    }
}

// The sums of this thread's column on its warp's fold. The whole block must call this.
__device__ __forceinline__ Sums sum_fold(
    const Matrix& x, long long left, const Lanes& lanes, long long pass, const Probes& probes,
    Staged& staged) {
    const int own = threadIdx.x % SIDE, lane = threadIdx.x / SIDE;
    const Sums sums = sum_lane(x, left, lanes, pass, probes, staged);
    staged.lanes[lane][own] = sums;
    __syncthreads();
    Sums fold = {};
    const double* counts = lanes.counts + (pass * LANES + lane) * LANES;
    const bool has_fold = lanes.folds[pass * LANES + lane] >= 0;
#pragma unroll 1
    for (int l = 0; has_fold && l < LANES; ++l)
        add_lane(fold, staged.lanes[l][own], counts[l], probes.count);
    __syncthreads();
    return fold;
}
