// The steps on either side of the default sweep's batched Cholesky solve.

#include "warps.cuh"

typedef unsigned long long u64;

constexpr int MOST_PENALTIES = 16;

struct Projector {
    const long long* rows;  // (trained,), or null if all n rows are
    const double* roots;    // (folds, trained)
    const double* basis;    // (folds, rank, trained)
    long long folds;
    int n;
    int trained;
    int rank;
};

// Few enough to travel with the launch, which spares an upload.
struct Penalties {
    double values[MOST_PENALTIES];
    const double* floors;  // (matrices,)
    int count;
};

// Takes U'U of a vector away from it, one of U's orthogonal rows at a time. Entry i is at(i), which
// only one thread ever touches. The vector's team is a warp, or a whole block if it is long.
template <typename At>
__device__ __forceinline__ void project_out(const Projector& a, long long fold, int team, At at) {
    const int first = threadIdx.x % team;
    for (int q = 0; q < a.rank; ++q) {
        const double* direction = a.basis + (fold * a.rank + q) * a.trained;
        double along = 0;
        for (int i = first; i < a.trained; i += team) along += direction[i] * at(i);
        along = team == WARP ? warp_sum(along) : block_sum(along);
        for (int i = first; i < a.trained; i += team) at(i) -= along * direction[i];
    }
}

// A times each vector. The steps allow for a transposed or shared input.
__global__ void __launch_bounds__(THREADS, 2) residuals(
    long long first_block, Projector a, int team,
    const double* __restrict__ values, long long fold_step, long long vector_step, long long entry_step,
    long long per_fold,
    double* __restrict__ out) {  // (folds, per_fold, trained)
    const long long line = team_number(first_block, team), fold = line / per_fold;
    if (fold >= a.folds) return;
    const double* vector = values + fold * fold_step + line % per_fold * vector_step;
    double* residual = out + line * a.trained;
    for (int i = threadIdx.x % team; i < a.trained; i += team)
        residual[i] = vector[(a.rows ? a.rows[i] : i) * entry_step] * a.roots[fold * a.trained + i];
    project_out(a, fold, team, [&](int i) -> double& { return residual[i]; });
}

// A' times each vector.
__global__ void __launch_bounds__(THREADS, 2) row_coefficients(
    long long first_block, Projector a, int team,
    const double* __restrict__ solutions,  // (folds, per_fold, trained)
    long long per_fold,
    double* __restrict__ out) {            // (folds, per_fold, n), which holds zeros at the other rows
    const long long line = team_number(first_block, team), fold = line / per_fold;
    if (fold >= a.folds) return;
    const int first = threadIdx.x % team;
    const auto at = [&](int i) -> double& { return out[line * a.n + (a.rows ? a.rows[i] : i)]; };
    for (int i = first; i < a.trained; i += team) at(i) = solutions[line * a.trained + i];
    project_out(a, fold, team, at);
    for (int i = first; i < a.trained; i += team) at(i) *= a.roots[fold * a.trained + i];
}

// Writes out a system for each matrix and penalty, and the lists of addresses that cuSOLVER and
// cuBLAS take. A thread has one entry of the matrix or of the sides.
__global__ void __launch_bounds__(THREADS, 2) penalise(
    long long first_block,
    const double* matrices,  // (count, order, order), or (1, order, order) with a step of 0
    const double* sides,     // (count, responses, order)
    const double* scales,    // (count, order), or null for ones
    Penalties penalties,
    long long count, long long matrix_step, int order, int responses,
    double* shifted,         // (count, penalties.count, order, order)
    double* solutions,       // (count, penalties.count, responses, order)
    u64* addresses) {        // (2, count, penalties.count): of those two
    const long long at = thread_number(first_block), line = at / order;
    const long long system = line / (order + responses), b = system / penalties.count;
    if (b >= count) return;
    const long long i = line % (order + responses), j = at % order;
    double* matrix = shifted + system * order * order;
    double* solution = solutions + system * responses * order;
    const double across = scales ? scales[b * order + j] : 1;
    if (i >= order) {
        solution[(i - order) * order + j] = sides[(b * responses + i - order) * order + j] * across;
        return;
    }
    double entry = matrices[b * matrix_step + i * order + j];
    if (scales) entry *= scales[b * order + i] * across;
    if (i == j) {
        double penalty = penalties.floors[b];
#pragma unroll
        for (int c = 0; c < MOST_PENALTIES; ++c)  // a computed index would put them in local memory
            if (c == system % penalties.count) penalty = fmax(penalty, penalties.values[c]);
        entry += penalty;
    }
    matrix[i * order + j] = entry;
    if (i == 0 && j == 0) {
        addresses[system] = u64(matrix);
        addresses[count * penalties.count + system] = u64(solution);
    }
}

// As `finish_factors`, for factors whose other triangle nothing will read. A thread has one row.
__global__ void __launch_bounds__(THREADS) check_factors(
    long long first_block, const int* verdicts, long long count, int order,
    const double* factors,  // (count, order, order)
    int* failed) {
    const long long line = thread_number(first_block), b = line / order;
    if (b < count && (verdicts[b] || !isfinite(factors[line * order + line % order]))) *failed = 1;
}
