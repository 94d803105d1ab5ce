// The largest values of each list, in the order in which they stand. A block has one list.
//
// No value is negative, so their bits rank as they do. The cut is found a byte at a time, from
// counts, which are exact in any order.

typedef unsigned long long u64;

constexpr int THREADS = 256;  // one for each value of a byte

__device__ __forceinline__ u64 bits_of(double value) { return u64(__double_as_longlong(value)); }

struct Cut {
    u64 bits;  // of the largest value that is left out
    int ties;  // how many values with those bits are kept
};

__device__ __forceinline__ Cut find_cut(const double* values, int width, int count) {
    __shared__ int tally[THREADS];

    u64 prefix = 0;
    int rank = count + 1;  // among the values that start with the prefix
    for (int shift = 56; shift >= 0; shift -= 8) {
        tally[threadIdx.x] = 0;
        __syncthreads();  // which also lets every thread see values that the block has just written
        if (count >= width) return {0, width};
        for (int k = threadIdx.x; k < width; k += THREADS) {
            const u64 head = bits_of(values[k]) >> shift;
            if (head >> 8 == prefix) atomicAdd(&tally[head & 255], 1);
        }
        __syncthreads();
        int byte = 255;
        while (byte > 0 && tally[byte] < rank) rank = rank - tally[byte--];
        prefix = prefix << 8 | byte;
        __syncthreads();
    }
    return {prefix, rank - 1};
}

// store(place, k) for the values that the cut keeps. Each thread has a run of them.
template <typename Store>
__device__ __forceinline__ void keep(const double* values, int width, int count, Cut cut, Store store) {
    __shared__ int above[THREADS], tied[THREADS];

    const int run = (width + THREADS - 1) / THREADS;
    const int begin = min(int(threadIdx.x) * run, width), end = min(begin + run, width);
    int n_above = 0, n_tied = 0;
    for (int k = begin; k < end; ++k) {
        n_above += bits_of(values[k]) > cut.bits;
        n_tied += bits_of(values[k]) == cut.bits;
    }
    above[threadIdx.x] = n_above;
    tied[threadIdx.x] = n_tied;
    __syncthreads();

    int place = 0, ties_before = 0;
    for (int thread = 0; thread < threadIdx.x; ++thread) {
        place += above[thread];
        ties_before += tied[thread];
    }
    place += min(ties_before, cut.ties);
    for (int k = begin; k < end && place < count; ++k) {
        const u64 bits = bits_of(values[k]);
        if (bits > cut.bits || (bits == cut.bits && ties_before++ < cut.ties)) store(place++, k);
    }
}

__global__ void __launch_bounds__(THREADS, 2) largest(
    long long first_block,
    const double* values,     // (lists, width)
    const long long* labels,  // the same, or (1, width) with a step of 0
    long long label_step, int width, int count,
    double* kept_values,      // (lists, count)
    long long* kept_labels,
    double* thresholds) {     // (lists,)
    const long long b = first_block + blockIdx.x;
    const double* own = values + b * width;
    const Cut cut = find_cut(own, width, count);
    keep(own, width, count, cut, [&](int place, int k) {
        kept_values[b * count + place] = own[k];
        kept_labels[b * count + place] = labels[b * label_step + k];
    });
    if (threadIdx.x == 0) thresholds[b] = __longlong_as_double(cut.bits);
}

// A round of reweighting, from its coefficients to the next round's list and variances.
__global__ void __launch_bounds__(THREADS, 2) reweight(
    long long first_block,
    const double* coef,          // (lists, responses, width)
    const long long* positions,  // (lists, width), or (1, width) with a step of 0
    long long position_step, int responses, int width, int count, double power,
    double* sizes,               // (lists, width): scratch
    long long* kept_positions,   // (lists, count)
    double* variances) {
    __shared__ double partial[THREADS];

    const long long b = first_block + blockIdx.x;
    double* own = sizes + b * width;
    for (int k = threadIdx.x; k < width; k += THREADS) {
        double squares = 0;
        for (int r = 0; r < responses; ++r) {
            const double value = coef[(b * responses + r) * width + k];
            squares += value * value;
        }
        own[k] = pow(squares, power / 2);
    }

    const Cut cut = find_cut(own, width, count);
    const double threshold = __longlong_as_double(cut.bits);
    double sum = 0;
    keep(own, width, count, cut, [&](int place, int k) {
        kept_positions[b * count + place] = positions[b * position_step + k];
        variances[b * count + place] = own[k] - threshold;
        sum += own[k] - threshold;
    });
    partial[threadIdx.x] = sum;
    __syncthreads();

    double total = 0;
    for (int thread = 0; thread < THREADS; ++thread) total += partial[thread];
    for (int place = threadIdx.x; place < count && total != 0; place += THREADS)
        variances[b * count + place] /= total;
}
