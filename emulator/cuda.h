// CUDA's keywords and intrinsics, for g++. grid.cpp runs what is compiled with them.

#pragma once

#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <limits>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) alignas(bytes)
#define __shared__ __attribute__((aligned(16))) static  // blocks run one at a time

struct dim3 { unsigned x, y, z; };
struct float2 { float x, y; };
struct double2 { double x, y; };
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
constexpr int warpSize = 32;

namespace emulator {

void meet_block(int line);
void meet_warp();
int lane();
unsigned long long swap_with(int lane, unsigned long long offered);

template <typename To, typename From>
To bits_of(From from) {
    To to{};
    memcpy(&to, &from, sizeof from < sizeof to ? sizeof from : sizeof to);
    return to;
}

// The value of place `source` in this thread's section of the warp, or its own if there is none.
template <typename T>
T shuffle(T value, int source, int width) {
    const int from = 0 <= source && source < width ? lane() - lane() % width + source : lane();
    return bits_of<T>(swap_with(from, bits_of<unsigned long long>(value)));
}

// A launch hands over one address for each parameter, and no types.
template <typename... Parameters, size_t... I>
void apply(void (*kernel)(Parameters...), void** addresses, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(addresses[I])...);
}

template <typename... Parameters>
void apply(void (*kernel)(Parameters...), void** addresses) {
    apply(kernel, addresses, std::index_sequence_for<Parameters...>{});
}

template <typename A, typename B>
using Wider = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>, decltype(A() + B())>;

}  // namespace emulator

#define __syncthreads() emulator::meet_block(__LINE__)
inline void __syncwarp(unsigned = ~0u) { emulator::meet_warp(); }

#define SHUFFLE(name, source)                                  \
    template <typename T>                                      \
    T name(unsigned, T value, int by, int width = warpSize) {  \
        const int own = emulator::lane() % width;              \
        return emulator::shuffle(value, source, width);        \
    }
SHUFFLE(__shfl_sync, by % width)
SHUFFLE(__shfl_up_sync, own - by)
SHUFFLE(__shfl_down_sync, own + by)
SHUFFLE(__shfl_xor_sync, own ^ by)
#undef SHUFFLE

// Threads never overlap, so an atomic is a plain update.
#define ATOMIC(name, result)                                    \
    template <typename T>                                       \
    T name(T* at, typename std::common_type<T>::type value) {   \
        const T old = *at;                                      \
        *at = result;                                           \
        return old;                                             \
    }
ATOMIC(atomicAdd, old + value)
ATOMIC(atomicExch, value)
ATOMIC(atomicMax, old < value ? value : old)
ATOMIC(atomicMin, value < old ? value : old)
ATOMIC(atomicOr, old | value)
#undef ATOMIC

template <typename T, typename U, typename V>
T atomicCAS(T* at, U expected, V value) { return atomicExch(at, *at == T(expected) ? T(value) : *at); }

// On a device these two prefer a number to a NaN.
template <typename A, typename B, typename T = emulator::Wider<A, B>>
T min(A a, B b) { return T(a) <= T(b) || b != b ? T(a) : T(b); }
template <typename A, typename B, typename T = emulator::Wider<A, B>>
T max(A a, B b) { return T(a) >= T(b) || b != b ? T(a) : T(b); }

inline double rsqrt(double value) { return 1 / sqrt(value); }
inline int __dp4a(int a, int b, int sum) {
    for (int shift = 0; shift < 32; shift += 8) sum += int8_t(a >> shift) * int8_t(b >> shift);
    return sum;
}
inline int __ffs(unsigned word) { return __builtin_ffs(word); }
inline int __popc(unsigned word) { return __builtin_popcount(word); }
inline int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
inline int __clz(unsigned word) { return word ? __builtin_clz(word) : 32; }
inline int __clzll(unsigned long long word) { return word ? __builtin_clzll(word) : 64; }
inline float __int_as_float(int bits) { return emulator::bits_of<float>(bits); }
inline int __float_as_int(float value) { return emulator::bits_of<int>(value); }
inline double __longlong_as_double(long long bits) { return emulator::bits_of<double>(bits); }
inline long long __double_as_longlong(double value) { return emulator::bits_of<long long>(value); }
inline float __half2float(unsigned short bits) { return emulator::bits_of<_Float16>(bits); }
inline unsigned short __float2half_rn(float value) { return emulator::bits_of<unsigned short>(_Float16(value)); }
