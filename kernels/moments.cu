// The least and greatest row sum of each strip, and the sums of d and d², where d is a row sum
// less the first. The shift keeps a variance of 1e-14 of the squared mean accurate.
// Additions follow the engine contract, and none is fused with a multiplication.

#include "block.cuh"

constexpr int DEPTH = 16;

struct Moments {
    double least, greatest, first, second;

    __device__ void join(const Moments& other) {
        least = fmin(least, other.least);
        greatest = fmax(greatest, other.greatest);
        first = __dadd_rn(first, other.first);
        second = __dadd_rn(second, other.second);
    }
};

extern "C" __global__ void __launch_bounds__(THREADS)
strip_moments(const double* sums, Moments* strips, int n_rows) {
    __shared__ Moments lanes[THREADS];
    const double origin = sums[0];
    Moments mine = {origin, origin, 0.0, 0.0};
    for (int depth = 0; depth < DEPTH; ++depth) {
        const Offset row = (Offset(blockIdx.x) * DEPTH + depth) * THREADS + threadIdx.x;
        if (row >= n_rows) break;
        const double sum = sums[row], d = sum - origin;
        mine.join({sum, sum, d, __dmul_rn(d, d)});
    }
    lanes[threadIdx.x] = mine;
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) lanes[threadIdx.x].join(lanes[threadIdx.x + half]);
    }
    if (threadIdx.x == 0) strips[blockIdx.x] = lanes[0];
}
