// Batched products, most of them in float64, which most cards are slow at. Unlike cuBLAS's, they
// stop at each matrix's own size, and compute one triangle of a symmetric result.

#include "batch.cuh"

constexpr int THREADS = 128;
constexpr int SIDE = 32;  // of a block's tile of the result. A warp owns a quarter of it
constexpr int DEPTH = 32;
constexpr int STAGED = 8;     // values of each operand that a thread stages: DEPTH * SIDE / THREADS
constexpr int STRETCH = 256;  // terms that are added in float32, before their sum goes into float64

struct Shape {
    int rows, columns, depth;
    bool symmetric;
    bool along_depth;  // the operands' neighbours in memory
};

// `store(i, j, the sum over k of a(i, k) b(j, k))` for a whole tile. The sum is 0 outside the shape,
// and means nothing above the diagonal of a symmetric one.
template <typename Real, typename A, typename B, typename Store>
__device__ __forceinline__ void multiply(int top, int left, Shape shape, A a, B b, Store store) {
    __shared__ Real a_tile[DEPTH][SIDE + 1], b_tile[DEPTH][SIDE + 1];

    const auto is_wanted = [&](int i, int j) {
        return i < shape.rows && j < shape.columns && (j <= i || !shape.symmetric);
    };
    const int warp = threadIdx.x / 32, upper = warp / 2 * (SIDE / 2), inner = warp % 2 * (SIDE / 2);
    const int row = upper + threadIdx.x % 32 / 4 * 2, column = inner + threadIdx.x % 4 * 4;
    // Where a thread's values go in a tile. A warp reads neighbours in memory.
    const int lane = threadIdx.x % 32;
    const auto depth_of = [&](int s) { return shape.along_depth ? lane : s * (THREADS / 32) + warp; };
    const auto side_of = [&](int s) { return shape.along_depth ? s * (THREADS / 32) + warp : lane; };
    const int depth = is_wanted(top, left) ? shape.depth : 0;
    Real sums[2][4] = {};
    double earlier[2][4] = {};

    for (int base = 0; base < depth; base += DEPTH) {
        const int count = min(DEPTH, depth - base);
        // All loads are issued before any is stored, so that their latencies overlap.
        Real a_values[STAGED], b_values[STAGED];
#pragma unroll
        for (int s = 0; s < STAGED; ++s) {
            const int k = depth_of(s), i = side_of(s);
            a_values[s] = k < count && top + i < shape.rows ? a(top + i, base + k) : 0;
            b_values[s] = k < count && left + i < shape.columns ? b(left + i, base + k) : 0;
        }
#pragma unroll
        for (int s = 0; s < STAGED; ++s) {
            a_tile[depth_of(s)][side_of(s)] = a_values[s];
            b_tile[depth_of(s)][side_of(s)] = b_values[s];
        }
        __syncthreads();
        for (int k = 0; k < count && is_wanted(top + upper, left + inner); ++k)
#pragma unroll
            for (int i = 0; i < 2; ++i)
#pragma unroll
                for (int j = 0; j < 4; ++j)
                    sums[i][j] += a_tile[k][row + i] * b_tile[k][column + j];
        __syncthreads();
        if (sizeof(Real) == 8 || (base + DEPTH) % STRETCH) continue;
#pragma unroll
        for (int at = 0; at < 8; ++at) {
            earlier[at / 4][at % 4] += sums[at / 4][at % 4];
            sums[at / 4][at % 4] = 0;
        }
    }
#pragma unroll
    for (int i = 0; i < 2; ++i)
#pragma unroll
        for (int j = 0; j < 4; ++j)
            store(top + row + i, left + column + j, sizeof(Real) == 8 ? sums[i][j] : earlier[i][j] + sums[i][j]);
}

// Inner products of samples over each replicate's columns. A block for each tile of each result.
__global__ void __launch_bounds__(THREADS, 2) gram(
    long long first_block, Members members,
    const double* x,     // (planes, members.width, rows): standardised
    const double* y,     // (planes, members.width, columns), which may be x
    int rows, int columns,
    int resumes,         // whether the results hold the sums over earlier columns
    double* products) {  // (replicates, rows, columns)
    const int across = (columns + SIDE - 1) / SIDE, down = (rows + SIDE - 1) / SIDE;
    const long long block = first_block + blockIdx.x, b = block / across / down;
    const long long plane = (long long)members.planes[b] * members.width;
    const int* positions = members.positions + members.starts[b];
    double* own = products + b * rows * columns;
    multiply<double>(
        block / across % down * SIDE, block % across * SIDE,
        {rows, columns, members.lengths[b], x == y, false},
        [&](int i, int k) { return x[(plane + positions[k]) * rows + i]; },
        [&](int j, int k) { return y[(plane + positions[k]) * columns + j]; },
        [&](long long i, long long j, double sum) {
            if (i >= rows || j >= columns || (x == y && j > i)) return;
            if (resumes) sum += own[i * columns + j];
            own[i * columns + j] = sum;
            if (x == y) own[j * columns + i] = sum;
        });
}

// Each matrix's product with its own transpose. A block for each tile of each part of
// the depth, as a few small results would leave most of a card idle.
template <typename Real>
__global__ void __launch_bounds__(THREADS, 2) square(
    long long first_block,
    const Real* values,      // (count, order, depth) if along_depth, or else (count, depth, order)
    const long long* sizes,  // (count,): past this many of the order, values count as 0. Or null
    const long long* places, // (count, order): where each goes in the result. Or null
    int order, int depth, int along_depth, int parts,
    int resumes,             // whether the results hold the sums over earlier columns
    double* products) {      // (count, parts, order, order)
    const int tiles = (order + SIDE - 1) / SIDE;
    const long long block = first_block + blockIdx.x, job = block / tiles / tiles, b = job / parts;
    const int size = sizes ? int(sizes[b]) : order;
    const int share = (depth + parts - 1) / parts, begin = int(job % parts) * share;
    const Real* matrix = values + b * order * depth + (long long)begin * (along_depth ? 1 : order);
    double* own = products + job * order * order;
    const auto value = [&](long long i, long long k) {
        return matrix[along_depth ? i * depth + k : k * order + i];
    };
    multiply<Real>(
        block / tiles % tiles * SIDE, block % tiles * SIDE,
        {size, size, min(share, depth - begin), true, along_depth != 0}, value, value,
        [&](long long i, long long j, double sum) {
            if (i >= order || j > i) return;
            const long long row = places ? places[b * order + i] : i;
            const long long column = places ? places[b * order + j] : j;
            if (resumes) sum += own[row * order + column];
            own[row * order + column] = sum;
            own[column * order + row] = sum;
        });
}

// D W D' + diag(precision), D W y and y'W y, from the product of D with y as one more row.
// A block for each tile of each replicate's (order + 1, order + 1).
__global__ void __launch_bounds__(THREADS, 2) normal_equations(
    long long first_block,
    const double* design,     // (replicates, height, n)
    int height, int n,
    const long long* folds,   // (replicates,)
    const int* sizes,         // (replicates,): the rows of the design that count
    const double* weights,    // (folds, n)
    const double* y,          // (folds, n)
    const double* precision,  // (order,)
    int order,
    double* matrices,         // (replicates, order, order): the lower triangles
    double* sides,            // (replicates, order)
    double* totals) {         // (replicates,)
    const int tiles = order / SIDE + 1;
    const long long block = first_block + blockIdx.x, b = block / tiles / tiles, fold = folds[b];
    const int m = sizes[b];
    const auto value = [&](int i, int k) {
        return i < m ? design[(b * height + i) * n + k] : y[fold * n + k];
    };
    multiply<double>(
        block / tiles % tiles * SIDE, block % tiles * SIDE, {m + 1, m + 1, n, true, true},
        [&](int i, int k) { return value(i, k) * weights[fold * n + k]; }, value,
        [&](int i, int j, double sum) {
            if (i == m && j == m) totals[b] = sum;
            if (i == m && j < order) sides[b * order + j] = j < m ? sum : 0;
            if (i >= order || j >= order) return;
            const double entry = j <= i && i < m ? sum : 0;
            matrices[(b * order + i) * order + j] = i == j ? entry + precision[i] : entry;
        });
}
