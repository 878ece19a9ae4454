/* What an expert might write for a sweep of Brusselators: collocation of u = u(0) + I^α f on steps of the lengths 2^−k.
 *
 * Exponentials hold the memory. Since the lengths are few, all weights are tables, which dyadic.py computes.
 * The error of a step is judged by the last Legendre coefficient of f. There is no second solve. */
#include <math.h>

enum { STAGES = 8, RATES = 80, LEVELS = 25, MAX_ITERATIONS = 40 };

/* The stages fill the widest vectors that the processor has. */
#ifdef __AVX512F__
enum { WIDTH = 8 };
#elif defined(__AVX__)
enum { WIDTH = 4 };
#else
enum { WIDTH = 2 };
#endif
enum { PARTS = STAGES / WIDTH, RATE_PARTS = RATES / WIDTH };
typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef union { Vector part[PARTS]; double at[STAGES]; } Stages;
typedef union { Vector part[RATE_PARTS]; double at[RATES]; } States;

/* For one unknown and one length of step. */
typedef struct {
    Stages of_state[RATES];
    Stages of_source[STAGES];
    Stages to_tail;
    States entering[STAGES];
    States decay;
} Weights;

#define EACH(index, count) for (int index = 0; index < (count); index++)

static Stages constant(double value) {
    Stages stages;
    EACH(a, STAGES) stages.at[a] = value;
    return stages;
}

/* Returns start + Σ columns[j]·factors[j], in four sums that need not wait for each other. */
static inline Stages combined(Stages start, const Stages *columns, const double *factors, int count) {
    Stages sums[4] = {start};
    for (int j = 0; j < count; j += 4) EACH(k, 4) EACH(p, PARTS) sums[k].part[p] += columns[j + k].part[p] * factors[j + k];
    EACH(p, PARTS) start.part[p] = (sums[0].part[p] + sums[1].part[p]) + (sums[2].part[p] + sums[3].part[p]);
    return start;
}

/* Solves the step by fixed-point iteration, and returns the last change. */
static inline double iterate(const Weights *weights, double rate, const Stages *known, double goal, Stages *u, Stages *f) {
    double change = 1;
    for (int count = 0; count < MAX_ITERATIONS && change > goal && change < 1e3; count++) {
        EACH(p, PARTS) {
            f[1].part[p] = u[0].part[p] * (rate - u[0].part[p] * u[1].part[p]);
            f[0].part[p] = 1 - u[0].part[p] - f[1].part[p];
        }
        change = 0;
        EACH(k, 2) {
            Stages next = combined(known[k], weights[k].of_source, f[k].at, STAGES);
            double largest = 0;
            EACH(a, STAGES) {
                double move = fabs(next.at[a] - u[k].at[a]);
                largest = largest > move ? largest : move;
            }
            change += largest;
            u[k] = next;
        }
    }
    return change;
}

static void solve_case(const Weights (*tables)[2], double rate, long final_time, double tolerance, double *outputs) {
    const double initial[2] = {1.2, 2.8};
    double latest[2] = {initial[0], initial[1]};
    States states[2] = {0};
    int level = LEVELS - 1;
    long ticks = 0; /* the time, in shortest steps */
    const long unit = 1L << (LEVELS - 1);
    while (ticks < final_time * unit) {
        const Weights *weights = tables[level];
        Stages known[2], u[2], f[2];
        EACH(k, 2) {
            known[k] = combined(constant(initial[k]), weights[k].of_state, states[k].at, RATES);
            u[k] = constant(latest[k]);
        }
        double change = iterate(weights, rate, known, tolerance / 100, u, f);
        double error = 0;
        EACH(k, 2) {
            double tail = 0;
            EACH(a, STAGES) tail += weights[k].to_tail.at[a] * f[k].at[a];
            error += fabs(tail);
        }
        if (level < LEVELS - 1 && !(error < tolerance && change <= tolerance / 100)) {
            level++;
            continue;
        }
        EACH(k, 2) {
            latest[k] = u[k].at[STAGES - 1];
            EACH(p, RATE_PARTS) {
                Vector state = states[k].part[p] * weights[k].decay.part[p];
                EACH(a, STAGES) state += weights[k].entering[a].part[p] * f[k].at[a];
                states[k].part[p] = state;
            }
        }
        ticks += unit >> level;
        if (ticks % unit == 0) EACH(k, 2) *outputs++ = latest[k];
        if (level > 0 && error < tolerance / 30 && (ticks & ((unit >> (level - 1)) - 1)) == 0) level--;
    }
}

void solve(const Weights (*tables)[2], const double *rates, long cases, long final_time, double tolerance, double *outputs) {
    for (long c = 0; c < cases; c++) solve_case(tables, rates[c], final_time, tolerance, outputs + 2 * final_time * c);
}
