// Runs CUDA kernels on a CPU, with one fibre for each thread of a block.
//
// A thread runs undisturbed from one barrier to the next, so a missing barrier gives a wrong
// answer in forward or in reverse thread order.

#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

using std::min;

static struct { unsigned x; } threadIdx, blockIdx;

static int __ffs(unsigned word) { return __builtin_ffs(word); }
static double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
static long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
template <typename T>
static T atomicMax(T* at, T value) { return std::exchange(*at, std::max(*at, value)); }

namespace emulator {

constexpr size_t STACK_BYTES = 1 << 15;

struct Fibre {
    ucontext_t context;
    std::vector<char> stack = std::vector<char>(STACK_BYTES);
    int barrier;  // the line that it waits at, or 0 once it has returned
};

static ucontext_t scheduler;
static std::vector<Fibre> fibres;
static std::function<void()> body;

static void wait_at(int line) {
    fibres[threadIdx.x].barrier = line;
    swapcontext(&fibres[threadIdx.x].context, &scheduler);
}

static void enter() {
    body();
    fibres[threadIdx.x].barrier = 0;
}

// False if the threads of a block do not all reach the same barrier.
static bool run_block(unsigned threads, bool reverse) {
    for (unsigned t = 0; t < threads; ++t) {
        ucontext_t& context = fibres[t].context;
        getcontext(&context);
        context.uc_stack = {fibres[t].stack.data(), 0, STACK_BYTES};
        context.uc_link = &scheduler;
        makecontext(&context, enter, 0);
        context.uc_stack = {};  // or AddressSanitizer clears the stack's shadow at every switch
    }
    do {
        for (unsigned t = 0; t < threads; ++t) {
            threadIdx.x = reverse ? threads - 1 - t : t;
            swapcontext(&scheduler, &fibres[threadIdx.x].context);
        }
        for (unsigned t = 1; t < threads; ++t)
            if (fibres[t].barrier != fibres[0].barrier) return false;
    } while (fibres[0].barrier);
    return true;
}

template <typename... Args, size_t... I>
void call(void (*kernel)(Args...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Args*>(arguments[I])...);
}

template <typename... Args>
bool launch(void (*kernel)(Args...), unsigned blocks, unsigned threads, void** arguments, bool reverse) {
    if (fibres.size() < threads) fibres.resize(threads);
    body = [=] { call(kernel, arguments, std::index_sequence_for<Args...>{}); };
    for (unsigned b = 0; b < blocks; ++b) {
        blockIdx.x = reverse ? blocks - 1 - b : b;
        if (!run_block(threads, reverse)) return false;
    }
    return true;
}

// A parameter as NumPy would name its type, after a * if it is a pointer.
template <typename Arg>
std::string describe() {
    using T = std::remove_cv_t<std::remove_pointer_t<Arg>>;
    const char* kind = std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u";
    return std::string(std::is_pointer_v<Arg> ? "*" : "") + kind + std::to_string(sizeof(T)) + " ";
}

template <typename... Args>
std::string signature(void (*)(Args...)) { return (describe<Args>() + ...); }

}  // namespace emulator

#define __syncthreads() emulator::wait_at(__LINE__)

#define EXPORT_KERNEL(...)                                                                  \
    extern "C" bool launch(unsigned blocks, unsigned threads, void** arguments, bool reverse) { \
        return emulator::launch(__VA_ARGS__, blocks, threads, arguments, reverse);          \
    }                                                                                       \
    extern "C" const char* signature() {                                                    \
        static const std::string text = emulator::signature(__VA_ARGS__);                   \
        return text.c_str();                                                                \
    }
