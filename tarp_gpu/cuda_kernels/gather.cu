// The kept columns, side by side, and their units on every fold.

#include "moments.cuh"

// A block for each pass of each SIDE columns, or for each SIDE columns if there is no fold.
__global__ void __launch_bounds__(THREADS, 3) gather(
    long long first_block, Matrix x, Lanes lanes,
    long long start,  // x's first column among the `width` below
    long long width,
    void* values,     // (width, n), of x's kind
    double* mean,     // (folds, width)
    double* inverse_sd) {
    __shared__ Staged staged;

    const int passes = max(lanes.passes, 1);
    const long long block = first_block + blockIdx.x, pass = block % passes;
    const long long left = block / passes * SIDE, own = left + threadIdx.x % SIDE;

    for (int top = 0; pass == 0 && top < x.n; top += ROWS) {
        stage(x, top, left, staged);
        for (int at = threadIdx.x; at < ROWS * SIDE; at += THREADS) {
            const int i = at % ROWS, j = at / ROWS;
            if (top + i < x.n && left + j < x.width)
                store(values, x.kind, (start + left + j) * x.n + top + i, staged.tile[i][j]);
        }
        __syncthreads();
    }
    if (!lanes.passes) return;

    const Sums sums = sum_fold(x, left, lanes, pass, Probes{}, staged);
    const long long lane = pass * LANES + threadIdx.x / SIDE, fold = lanes.folds[lane];
    if (fold < 0 || own >= x.width) return;
    double size = 0;
    for (int l = 0; l < LANES; ++l) size += lanes.counts[lane * LANES + l] * lanes.totals[pass * LANES + l];
    const double squares = sums.centred_squares();
    mean[fold * width + start + own] = sums.anchor + sums.centre();
    inverse_sd[fold * width + start + own] = squares > 0 ? sqrt((size - 1) / squares) : 0;
}

// A run of a tile's columns in the units of several folds, a plane for each. A warp writes one column
// of one plane, unless none of that fold's replicates keeps it.
template <typename Real>
__global__ void __launch_bounds__(THREADS, 3) standardise(
    long long first_block,
    Matrix x,              // the whole tile
    const double* mean,    // (folds, x.width)
    const double* inverse_sd,
    const unsigned* bits,  // (rows, x.width), or null to write every column
    const int* planes,     // (count, 3): the fold, and the first and last of its rows of bits
    int count, long long start, int width, int pitch,
    Real* standard) {      // (count, width, pitch), with zeros past n
    const long long line = (first_block + blockIdx.x) * LANES + threadIdx.x / SIDE;
    if (line >= (long long)count * width) return;
    const int* plane = planes + 3 * (line / width);
    const long long column = start + line % width, unit = plane[0] * x.width + column;

    bool kept = !bits;
    for (int row = plane[1]; !kept && row <= plane[2]; ++row) kept = bits[row * x.width + column];
    if (!kept) return;
    const double centre = mean[unit], scale = inverse_sd[unit];
    for (int i = threadIdx.x % SIDE; i < pitch; i += SIDE) {
        const double value = i < x.n ? load(x, i, column) : centre;
        standard[line * pitch + i] = is_gap(x, value) ? Real(0) : Real((value - centre) * scale);
    }
}
