// Runs a one-dimensional CUDA launch on the CPU. Each thread of a block is a fibre that runs until its next barrier,
// in ascending or descending order; blocks run one after another, so a race between blocks goes unseen.
#pragma once
#include <math.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

struct Index { unsigned x; };
static Index threadIdx, blockIdx;

namespace emulator {

enum Outcome { FINE, BAD_SHAPE, BAD_ARGUMENTS, DIVERGED };

struct Fibre {
    ucontext_t context;
    bool finished;
    alignas(16) char stack[1 << 15];
};
static Fibre fibres[1024];
static ucontext_t scheduler;
static std::function<void()> kernel_call;

static void enter() {
    kernel_call();
    fibres[threadIdx.x].finished = true;
}

static Outcome run_block(unsigned threads, bool reverse) {
    for (unsigned t = 0; t < threads; ++t) {
        Fibre& fibre = fibres[t];
        getcontext(&fibre.context);
        fibre.context.uc_stack = {fibre.stack, 0, sizeof fibre.stack};
        fibre.context.uc_link = &scheduler;
        fibre.finished = false;
        makecontext(&fibre.context, enter, 0);
    }
    for (;;) {
        unsigned finished = 0;
        for (unsigned turn = 0; turn < threads; ++turn) {
            threadIdx.x = reverse ? threads - 1 - turn : turn;
            swapcontext(&scheduler, &fibres[threadIdx.x].context);
            finished += fibres[threadIdx.x].finished;
        }
        if (finished) return finished == threads ? FINE : DIVERGED;  // every thread must reach every barrier
    }
}

template <class T> T argument(const void* bytes) {
    T value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

// One letter for each parameter, as NumPy names types: the launch is refused unless the host passes just these.
template <class T> struct Letter { static constexpr char value = sizeof(T) == 16 ? 'D' : '?'; };
template <> struct Letter<int> { static constexpr char value = 'i'; };
template <> struct Letter<long long> { static constexpr char value = 'l'; };
template <> struct Letter<double> { static constexpr char value = 'd'; };
template <class T> struct Letter<const T> : Letter<T> {};
template <class T> void spell(std::vector<char>& text, T**) { text.insert(text.end(), {'*', Letter<T>::value}); }
template <class T> void spell(std::vector<char>& text, T*) { text.push_back(Letter<T>::value); }

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(argument<Parameters>(arguments[I])...);
}

template <class... Parameters>
int launch(void (*kernel)(Parameters...), long blocks, long threads, void** arguments, const char* types, bool reverse) {
    std::vector<char> expected;
    (spell(expected, (Parameters*)nullptr), ...);
    if (expected != std::vector<char>(types, types + strlen(types))) return BAD_ARGUMENTS;
    if (blocks < 1 || blocks > 0x7fffffff || threads < 1 || threads > 1024) return BAD_SHAPE;
    kernel_call = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
    for (long turn = 0; turn < blocks; ++turn) {
        blockIdx.x = reverse ? blocks - 1 - turn : turn;
        if (const Outcome outcome = run_block(threads, reverse)) return outcome;
    }
    return FINE;
}

}  // namespace emulator

inline void __syncthreads() { swapcontext(&emulator::fibres[threadIdx.x].context, &emulator::scheduler); }
inline double atomicAdd(double* address, double value) { return std::exchange(*address, *address + value); }
