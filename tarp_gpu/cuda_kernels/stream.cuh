// The random stream. Its twin is tarp_gpu/backends/stream.py, and the two must agree bit for bit.
// NVRTC has no standard headers, so the kernels use only built-in types and functions.

typedef unsigned long long u64;

constexpr int GROUP = 32;  // replicates whose inclusion draws share one word

// Output number `counter` of SplitMix64 seeded with `key`.
__device__ __forceinline__ u64 child(u64 key, u64 counter) {
    u64 z = key + (counter + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

// Bernoulli(q) draws of one column for a group of replicates. The smallest of their uniforms comes
// first, so most columns cost one hash. A larger q gives a superset of the bits.
__device__ __forceinline__ unsigned inclusion_bits(u64 key, long long column, double q) {
    const u64 hash = child(key, column);
    const double tail = (double(hash >> 12) + 0.5) * 0x1p-52;
    if (!(tail < GROUP * q)) return 0;
    const double smallest = -expm1(log1p(-tail) / GROUP);
    const double room = (q - smallest) / (1 - smallest);
    if (!(room > 0)) return 0;

    const unsigned limit = unsigned(ceil(room * 0x1p32) - 1);
    unsigned bits = 1u << (hash % GROUP);
    for (int pair = 0; pair < GROUP / 2; ++pair) {
        const u64 others = child(hash, pair);
        bits |= unsigned(unsigned(others) <= limit) << (2 * pair);
        bits |= unsigned(unsigned(others >> 32) <= limit) << (2 * pair + 1);
    }
    return bits;
}

// One hash decides four rows of R. This is the sign in the row that uses its part `i`.
template <typename Real>
__device__ __forceinline__ Real sign_of(u64 hash, int i, unsigned threshold) {
    const unsigned draw = unsigned(hash >> (16 * i)) & 0xFFFFu;
    return draw < threshold ? Real(1) : draw >= 0x10000u - threshold ? Real(-1) : Real(0);
}
