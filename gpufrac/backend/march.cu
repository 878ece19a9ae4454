// The marching kernel. A Task holds the fields of MarchTask (cpu_fallback/task.py), which states the equation.
//
// One thread advances one mode of one case through all the steps of a launch. Threads are numbered case by case,
// so small cases share warps, and neighbouring threads touch neighbouring modes in every array. The memory state
// stays in global memory and is visited once in BLOCK steps; that keeps its size free of the register file.
// A launch takes several tasks, each on blocks of its own, so cases with different numbers of steps share it.

constexpr int BLOCK = 8;
constexpr int THREADS = 128;
constexpr int INERTIA = 0, THETA = 1, SECOND = 2, SCALE = 3, RULE_SIZE = 4;
constexpr int VALUE = 0, SLOPE = 1, MEMORY = 2;
constexpr int SQUARES = 3 * BLOCK;  // of u, Au and dtu, for each step of a block
constexpr int RUN = 32;             // threads whose squares one thread adds up

struct alignas(16) Complex {
    double re, im;
};

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Complex operator*(double a, Complex b) { return {a * b.re, a * b.im}; }
__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline double square(double a) { return a * a; }
__device__ inline double square(Complex a) { return a.re * a.re + a.im * a.im; }
__device__ inline double reciprocal(double a) { return 1.0 / a; }
__device__ inline Complex reciprocal(Complex a) {
    const double shrink = 1.0 / (fabs(a.re) + fabs(a.im));  // so that the square cannot overflow
    const Complex unit = shrink * a;
    return (shrink / square(unit)) * Complex{unit.re, -unit.im};
}

// Adds the squares that RUN threads left in shared memory to the sums of the cases that they belong to.
__device__ inline void add_run(const double* squares, long long thread, long long threads, long long modes,
                               double* sums, long long case_stride) {
    long long which = thread / modes, left_in_case = modes - thread % modes;
    double total = 0.0;
    for (int lane = 0; lane < RUN && thread + lane < threads; ++lane) {
        total += squares[lane];
        if (--left_in_case == 0 || lane == RUN - 1) {
            atomicAdd(sums + which * case_stride, total);
            total = 0.0;
            left_in_case = modes;
            ++which;
        }
    }
}

// A row of the launch's table. Every field takes eight bytes.
template <typename T>
struct Task {
    long long first_block, cases, modes, steps, terms, window, products, kept_rows, oldest, has_source, own_spectra;
    const T* eigenvalues;
    const double *rule, *head, *tail, *powers;
    T* state;
    const int* dataset;
    const T *amplitudes, *shapes, *source;
    const int* slots;
    T *u, *dtu;
    const double* weights;
    double* sums;
};

template <typename T, bool WITH_SUMS>
__device__ __forceinline__ void
march_block(long long block, long long cases, long long modes, int steps, int terms, int window, int products,
            int kept_rows, int oldest, bool has_source, bool own_spectra, const T* __restrict__ eigenvalues,
            const double* __restrict__ rule, const double* __restrict__ head, const double* __restrict__ tail,
            const double* __restrict__ powers, T* __restrict__ state, const int* __restrict__ dataset,
            const T* __restrict__ amplitudes, const T* __restrict__ shapes, const T* __restrict__ source,
            const int* __restrict__ slots, T* __restrict__ u_out, T* __restrict__ dtu_out,
            const double* __restrict__ weights, double* __restrict__ sums) {
    __shared__ double squares[WITH_SUMS ? SQUARES : 1][THREADS + 1];

    const long long first_thread = block * THREADS, threads = cases * modes;
    const bool active = first_thread + threadIdx.x < threads;  // the others only keep the barriers company
    const long long thread = active ? first_thread + threadIdx.x : 0;
    const long long which = thread / modes, mode = thread % modes, data = dataset[which];

    eigenvalues += own_spectra ? which * modes : 0;
    weights += WITH_SUMS && own_spectra ? 2 * which * modes : 0;
    rule += which * RULE_SIZE;
    head += which * (window + BLOCK);
    tail += which * terms;
    state += which * (MEMORY + terms + window) * modes + mode;
    amplitudes += which * steps * products;
    shapes += data * products * modes + mode;
    source += has_source ? data * (steps + 1) * modes + mode : 0;
    T* const ring = state + (MEMORY + terms) * modes;

    const double inertia = rule[INERTIA], theta = rule[THETA];
    const T lambda = eigenvalues[mode];
    const T inverse = reciprocal(T{inertia * head[0]} - (1.0 - theta) * lambda);
    const T by_predictor = (1.0 - theta) * lambda * inverse, by_previous = theta * lambda * inverse;
    // u = predictor + d cancels in a stiff mode, and the closed form for u drifts in a slow one.
    const bool stiff = square(by_predictor) > 0.25;
    T u = active ? state[VALUE * modes] : T{}, slope = active ? state[SLOPE * modes] : T{};

    for (int first = 0; first < steps; first += BLOCK) {
        if (active) {
            // What earlier blocks add to the memory term: from the ring, newest first, so that `past` ends as
            // the block that leaves it; then from the exponential sums, which absorb that block.
            T history[BLOCK] = {}, past[BLOCK] = {};
            int position = oldest;
#pragma unroll 1
            for (int age = BLOCK; age <= window; age += BLOCK) {
                position = (position == 0 ? window : position) - BLOCK;
#pragma unroll
                for (int j = 0; j < BLOCK; ++j) {
                    past[j] = ring[(position + j) * modes];
#pragma unroll
                    for (int i = 0; i < BLOCK; ++i) history[i] = history[i] + head[age + i - j] * past[j];
                }
            }
#pragma unroll 2
            for (int q = 0; q < terms; ++q) {
                const T sum = state[(MEMORY + q) * modes], weighted = tail[q] * sum;
                T next = powers[BLOCK * terms + q] * sum;
#pragma unroll
                for (int i = 0; i < BLOCK; ++i) {
                    const double power = powers[i * terms + q];
                    history[i] = history[i] + power * weighted;
                    next = next + power * past[BLOCK - 1 - i];
                }
                state[(MEMORY + q) * modes] = next;
            }

#pragma unroll
            for (int i = 0; i < BLOCK; ++i) {
                const long long step = first + i;
                if (step >= steps) break;
                T forcing = {};
#pragma unroll 1
                for (int r = 0; r < products; ++r) forcing = forcing + amplitudes[step * products + r] * shapes[r * modes];
                if (has_source) forcing = forcing + (1.0 - theta) * source[(step + 1) * modes] + theta * source[step * modes];

                const T common = inverse * forcing + by_previous * u - (inertia * inverse) * history[i];
                const T predictor = u + slope, d = by_predictor * predictor + common;
                u = stiff ? (inertia * head[0] * inverse) * predictor + common : predictor + d;
                slope = slope + rule[SECOND] * d;
                const T dtu = rule[SCALE] * (head[0] * d + history[i]);
                ring[(oldest + i) * modes] = d;
#pragma unroll
                for (int later = i + 1; later < BLOCK; ++later) history[later] = history[later] + head[later - i] * d;

                if (slots[step] >= 0) {
                    const long long at = (which * kept_rows + slots[step]) * modes + mode;
                    u_out[at] = u;
                    dtu_out[at] = dtu;
                }
                if (WITH_SUMS) {
                    squares[i][threadIdx.x] = weights[mode] * square(u);
                    squares[BLOCK + i][threadIdx.x] = weights[modes + mode] * square(u);
                    squares[2 * BLOCK + i][threadIdx.x] = weights[mode] * square(dtu);
                }
            }
            oldest = oldest + BLOCK == window ? 0 : oldest + BLOCK;
        }
        if (WITH_SUMS) {
            __syncthreads();
            const int row = threadIdx.x % SQUARES, run = threadIdx.x / SQUARES * RUN, step = first + row % BLOCK;
            if (run < THREADS && step < steps)
                add_run(&squares[row][run], first_thread + run, threads, modes,
                        sums + (long long)(row / BLOCK) * steps + step, 3LL * steps);
            __syncthreads();
        }
    }
    if (active) {
        state[VALUE * modes] = u;
        state[SLOPE * modes] = slope;
    }
}

template <typename T, bool WITH_SUMS>
__global__ void __launch_bounds__(THREADS) march(int count, const long long* __restrict__ table) {
    const Task<T>* task = reinterpret_cast<const Task<T>*>(table) + count - 1;
    while (task->first_block > blockIdx.x) --task;
    march_block<T, WITH_SUMS>(blockIdx.x - task->first_block, task->cases, task->modes, task->steps, task->terms,
                              task->window, task->products, task->kept_rows, task->oldest, task->has_source,
                              task->own_spectra, task->eigenvalues, task->rule, task->head, task->tail, task->powers,
                              task->state, task->dataset, task->amplitudes, task->shapes, task->source, task->slots,
                              task->u, task->dtu, task->weights, task->sums);
}
