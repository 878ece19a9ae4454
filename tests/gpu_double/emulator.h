// Runs a one-dimensional CUDA launch on the CPU. Each thread of a block is a fibre that runs until its next barrier,
// in ascending or descending order; blocks run one after another, so a race between blocks goes unseen.
#pragma once
#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <memory>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)

struct Index { unsigned x; };
static Index threadIdx, blockIdx;

namespace emulator {

enum Outcome { FINE, BAD_SHAPE, BAD_ARGUMENTS, DIVERGED };

// A context only starts a fibre. Jumps do the rest, since they need no system call.
struct Fibre {
    jmp_buf place;
    bool started, finished;
    std::unique_ptr<char[]> stack;
};
constexpr size_t STACK_BYTES = 1 << 22;  // Without optimisation, a large kernel keeps every value there.
static Fibre fibres[256];
static jmp_buf scheduler;
static std::function<void()> kernel_call;

__attribute__((noinline)) static void pause() {
    if (!_setjmp(fibres[threadIdx.x].place)) _longjmp(scheduler, 1);
}

static void enter() {
    for (;; pause()) {
        kernel_call();
        fibres[threadIdx.x].finished = true;
    }
}

__attribute__((noinline)) static void resume(Fibre& fibre) {
    if (_setjmp(scheduler)) return;
    if (fibre.started) _longjmp(fibre.place, 1);
    static ucontext_t context;
    getcontext(&context);
    if (!fibre.stack) fibre.stack.reset(new char[STACK_BYTES]);
    context.uc_stack = {fibre.stack.get(), 0, STACK_BYTES};
    makecontext(&context, enter, 0);
    fibre.started = true;
    setcontext(&context);
}

static Outcome run_block(unsigned threads, bool reverse) {
    for (unsigned t = 0; t < threads; ++t) fibres[t].finished = false;
    for (;;) {
        unsigned finished = 0;
        for (unsigned turn = 0; turn < threads; ++turn) {
            threadIdx.x = reverse ? threads - 1 - turn : turn;
            resume(fibres[threadIdx.x]);
            finished += fibres[threadIdx.x].finished;
        }
        if (finished == threads) return FINE;
        if (finished) {  // every thread must reach every barrier
            for (Fibre& fibre : fibres) fibre.started = false;
            return DIVERGED;
        }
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
    if (blocks < 1 || blocks > 0x7fffffff || threads < 1 || threads > 256) return BAD_SHAPE;
    kernel_call = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
    for (long turn = 0; turn < blocks; ++turn) {
        blockIdx.x = reverse ? blocks - 1 - turn : turn;
        if (const Outcome outcome = run_block(threads, reverse)) return outcome;
    }
    return FINE;
}

}  // namespace emulator

inline double __dmul_rn(double a, double b) { return a * b; }
inline double __longlong_as_double(long long bits) { return emulator::argument<double>(&bits); }
inline void __syncthreads() { emulator::pause(); }

// These two hold only in a block that is one warp.
inline void __syncwarp() { emulator::pause(); }
inline double __shfl_sync(unsigned, double value, unsigned lane) {
    // A thread may offer its next value before another has taken this one, so two sets of places take turns.
    static double offered[2][32];
    static unsigned turns[32];
    double* places = offered[turns[threadIdx.x]++ % 2];
    places[threadIdx.x] = value;
    emulator::pause();
    return places[lane];
}
inline double atomicAdd(double* address, double value) { return std::exchange(*address, *address + value); }
