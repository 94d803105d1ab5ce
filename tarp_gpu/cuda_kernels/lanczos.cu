// A step of conjugate gradients, apart from its product. A line is one sequence of vectors.

#include "warps.cuh"

struct Lanczos {
    double* vector;    // (lines, length)
    double* previous;
    double* coupling;  // (lines,)
    double* diagonal;
};

// The vectors that a new one is made orthogonal to.
struct Earlier {
    double* vectors;  // (lines, capacity, length)
    long long capacity;
    long long kept;
};

struct Iterates {
    const double* penalties;   // (penalties, lines / responses)
    const double* tolerances;  // (penalties, lines)
    double* solutions;         // (penalties, lines, length)
    double* directions;
    const double* residuals;   // (penalties, lines)
    const double* pivots;
};

// Takes the last two vectors out of the product. A block has one line.
__global__ void __launch_bounds__(THREADS, 2) three_terms(
    long long first_block, Lanczos last,
    const double* product,  // (lines, length)
    int length, Earlier earlier, Lanczos latest) {
    const long long line = first_block + blockIdx.x, start = line * length;
    const double coupling = last.coupling[line];
    const double* vector = last.vector + start;
    double* rest = latest.vector + start;

    double along = 0;
    for (int i = threadIdx.x; i < length; i += THREADS) {
        const double entry = product[start + i] - coupling * last.previous[start + i];
        along += entry * vector[i];
        rest[i] = entry;
    }
    along = block_sum(along);
    for (int i = threadIdx.x; i < length; i += THREADS) {
        rest[i] -= along * vector[i];
        if (earlier.kept) earlier.vectors[(line * earlier.capacity + earlier.kept - 1) * length + i] = vector[i];
    }
    if (threadIdx.x == 0) latest.diagonal[line] = along;
}

// There are few lines but may be hundreds of earlier vectors, so a warp has one of those.
__global__ void __launch_bounds__(THREADS, 2) overlaps(
    long long first_block,
    const double* rest,  // (lines, length)
    long long lines, int length, Earlier earlier,
    double* along) {     // (lines, earlier.kept)
    const long long at = team_number(first_block, WARP), line = at / earlier.kept;
    if (line >= lines) return;
    const double* vector = earlier.vectors + (line * earlier.capacity + at % earlier.kept) * length;
    double sum = 0;
    for (int i = threadIdx.x % WARP; i < length; i += WARP) sum += vector[i] * rest[line * length + i];
    sum = warp_sum(sum);
    if (threadIdx.x % WARP == 0) along[at] = sum;
}

// Takes those overlaps away. A thread has one entry.
__global__ void __launch_bounds__(THREADS, 2) take_out(
    long long first_block,
    const double* along,  // (lines, earlier.kept)
    long long lines, int length, Earlier earlier,
    double* rest) {       // (lines, length)
    const long long at = thread_number(first_block), line = at / length;
    if (line >= lines) return;
    const double* entries = earlier.vectors + line * earlier.capacity * length + at % length;
    double sum = 0;
    for (long long s = 0; s < earlier.kept; ++s) sum += along[line * earlier.kept + s] * entries[s * length];
    rest[at] -= sum;
}

// Scales what is left to length 1, unless it is 0. A block has one line.
__global__ void __launch_bounds__(THREADS, 2) normalise(long long first_block, int length, Lanczos latest) {
    const long long line = first_block + blockIdx.x;
    double* rest = latest.vector + line * length;
    double squares = 0;
    for (int i = threadIdx.x; i < length; i += THREADS) squares += rest[i] * rest[i];
    const double norm = sqrt(block_sum(squares));
    const double scale = norm == 0 ? 0 : 1 / norm;
    for (int i = threadIdx.x; i < length; i += THREADS) rest[i] *= scale;
    if (threadIdx.x == 0) latest.coupling[line] = norm;
}

// A block has one line and one penalty. Every thread reads the old scalars, so the new ones go elsewhere.
__global__ void __launch_bounds__(THREADS, 2) iterate(
    long long first_block, Iterates iterates, Lanczos last, Lanczos latest,
    long long lines, int responses, int length,
    double* residuals,  // (penalties, lines)
    double* pivots) {
    const long long system = first_block + blockIdx.x, line = system % lines;
    const double multiplier = last.coupling[line] / iterates.pivots[system];
    const double shifted = latest.diagonal[line] + iterates.penalties[system / responses];
    const double pivot = shifted - multiplier * last.coupling[line];
    const double step = iterates.residuals[system] / pivot;

    for (int i = threadIdx.x; i < length; i += THREADS) {
        const long long at = system * length + i;
        const double direction = last.vector[line * length + i] - multiplier * iterates.directions[at];
        iterates.directions[at] = direction;
        iterates.solutions[at] += step * direction;
    }
    if (threadIdx.x) return;
    const double residual = -latest.coupling[line] * step;
    residuals[system] = fabs(residual) <= iterates.tolerances[system] ? 0 : residual;  // NaN stays
    pivots[system] = pivot;
}
