// For kernels in which each thread, warp or block has a job of its own.

constexpr int THREADS = 256;
constexpr int WARP = 32;
constexpr int WARPS = 8;  // in a block

// Which job this thread works on, if each has a team of this many threads.
__device__ __forceinline__ long long team_number(long long first_block, int team) {
    return (first_block + blockIdx.x) * (THREADS / team) + threadIdx.x / team;
}

__device__ __forceinline__ long long thread_number(long long first_block) {
    return team_number(first_block, 1);
}

// Every thread of the warp gets the same sum, added in the same order.
template <typename Number>
__device__ __forceinline__ Number warp_sum(Number value) {
    for (int distance = WARP / 2; distance; distance /= 2)
        value += __shfl_xor_sync(~0u, value, distance);
    return value;
}

// The same for the block.
__device__ __forceinline__ double block_sum(double value) {
    __shared__ double partial[WARPS];
    value = warp_sum(value);
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0;
    for (int warp = 0; warp < WARPS; ++warp) total += partial[warp];
    __syncthreads();  // before the next call writes
    return total;
}
