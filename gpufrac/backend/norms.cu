// Weighted l^q norms of the rows of an array, as `lq_norms` (norms.py) gives them.
//
// `lanes` neighbouring threads share a row; that is a power of two up to 32. They find its largest entry first, and
// then add up powers of the scaled entries, so that nothing overflows.

constexpr int THREADS = 128;

struct alignas(16) Complex {
    double re, im;
};

__device__ inline double magnitude(double a) { return fabs(a); }
__device__ inline double magnitude(Complex a) { return hypot(a.re, a.im); }
__device__ inline double larger(double a, double b) { return b > a || b != b ? b : a; }  // NaN wins

template <typename T>
__global__ void __launch_bounds__(THREADS)
row_norms(long long rows, long long width, int lanes, int count, int has_weights, double weight,
          const T* __restrict__ values, const double* __restrict__ exponents, const double* __restrict__ weights,
          double* __restrict__ norms) {
    __shared__ double partial[THREADS];

    const long long row = ((long long)blockIdx.x * THREADS + threadIdx.x) / lanes;
    const long long end = row < rows ? width : 0;  // the others only keep the barriers company
    const int lane = threadIdx.x % lanes, leader = threadIdx.x - lane;
    values += row * end;

    double largest = 0.0;
    for (long long at = lane; at < end; at += lanes) largest = larger(largest, magnitude(values[at]));
    partial[threadIdx.x] = largest;
    __syncthreads();
    for (int other = 0; other < lanes; ++other) largest = larger(largest, partial[leader + other]);
    const double scale = largest > 0.0 ? largest : 1.0;

    for (int place = 0; place < count; ++place) {
        const double q = exponents[place];
        const bool is_finite = q <= 1.7e308;
        double total = 0.0;
        for (long long at = lane; is_finite && at < end; at += lanes) {
            const double scaled = magnitude(values[at]) / scale, squared = scaled * scaled;
            const double power = q == 2.0 ? squared : q == 4.0 ? squared * squared : pow(scaled, q);
            total += has_weights ? weights[at] * power : power;
        }
        __syncthreads();  // all have read what is overwritten here
        partial[threadIdx.x] = total;
        __syncthreads();
        if (lane == 0 && row < rows) {
            for (int other = 1; other < lanes; ++other) total += partial[leader + other];
            norms[row * count + place] = is_finite ? largest * pow(weight * total, 1.0 / q) : largest;
        }
    }
}
