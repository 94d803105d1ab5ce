// stream.cuh's inclusion draws in single precision, which most cards run 32 or 64 times faster.
//
// A larger q gives a superset of the bits. So the draws with q a little too small and a little too
// large enclose the exact ones, and nearly always they are the same.

#include "stream.cuh"

constexpr float SLACK = 1e-4f;  // far above the relative error of any step below

struct Interval {
    float low, high;
};

struct Bounds {
    unsigned sure, possible;
};

// Encloses min(1, utility / peak)^power, for a utility that is not negative.
__device__ __forceinline__ Interval enclose_q(double utility, double peak, double power) {
    const float ratio = utility < peak ? float(utility / peak) : 1.0f;
    const float low = fmaxf(ratio * 0.999999f - 1e-30f, 0.0f);
    const float high = fminf(ratio * 1.000001f + 1e-30f, 1.0f);
    return {powf(low, float(power)) * (1 - SLACK), powf(high, float(power)) * (1 + SLACK)};
}

// How many of the 2^32 values of one of the other draws are kept.
__device__ __forceinline__ u64 passing(float q, float smallest) {
    return q > smallest ? u64(ceilf((q - smallest) / (1 - smallest) * 0x1p32f)) : 0;
}

__device__ __forceinline__ Bounds enclose_bits(u64 key, long long column, Interval q) {
    const u64 hash = child(key, column);
    const float tail = float(hash >> 11 | 1) * 0x1p-53f, rest = float(~hash >> 11 | 1) * 0x1p-53f;
    if (!(tail < GROUP * q.high)) return {0, 0};
    const float smallest = -expm1f((tail < 0.5f ? log1pf(-tail) : logf(rest)) / GROUP);
    const u64 few = passing(q.low, smallest), many = passing(q.high, smallest);
    if (!many) return {0, 0};

    const unsigned leader = 1u << (hash % GROUP);
    Bounds bounds = {few ? leader : 0, leader};
#pragma unroll 4
    for (int pair = 0; pair < GROUP / 2; ++pair) {
        const u64 others = child(hash, pair), even = unsigned(others), odd = others >> 32;
        bounds.sure |= (unsigned(even < few) | unsigned(odd < few) << 1) << 2 * pair;
        bounds.possible |= (unsigned(even < many) | unsigned(odd < many) << 1) << 2 * pair;
    }
    return bounds;
}
