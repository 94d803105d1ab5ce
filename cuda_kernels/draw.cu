// The exact Bernoulli draws for known q. After scan.cu, only its survivors need any work.

#include "stream.cuh"

constexpr int THREADS = 256;

// Launch with ceil(p / THREADS) blocks of THREADS threads.
__global__ void __launch_bounds__(THREADS) draw(
    const double* __restrict__ q,             // (p,)
    long long p,
    long long first,                          // column 0's index in the whole of X
    const u64* __restrict__ keys,             // one for each group
    int count,                                // of replicates
    int screened,                             // whether there are candidates
    const unsigned* __restrict__ candidates,  // (at least groups, p)
    unsigned* __restrict__ bits) {            // (groups, p)
    const long long column = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (column >= p) return;
    long long at = column;
    for (int group = 0; group * GROUP < count; ++group) {
        const int size = count - group * GROUP;
        const unsigned present = size >= GROUP ? ~0u : (1u << size) - 1;
        const bool possible = !screened || (candidates[at] & present);
        bits[at] = possible ? inclusion_bits(keys[group], first + column, q[column]) & present : 0;
        at += p;
    }
}
