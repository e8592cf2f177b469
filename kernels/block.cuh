// What every kernel shares: the block's shape, and operations across one block.
// All kernels run with THREADS threads. No block waits for another, or reads what another
// writes within a launch.

constexpr int THREADS = 256;
constexpr int WARP = 32;
constexpr int WARPS = THREADS / WARP;
constexpr unsigned ALL_LANES = 0xFFFFFFFFu;

using Offset = long long;  // cell offsets pass 2^31

__device__ inline int lane_id() { return threadIdx.x % WARP; }
__device__ inline int warp_id() { return threadIdx.x / WARP; }
__device__ inline Offset thread_index() { return Offset(blockIdx.x) * THREADS + threadIdx.x; }

// The sum of `value` over the threads before this one. `total` receives the sum over all.
__device__ inline unsigned exclusive_scan(unsigned value, unsigned& total) {
    __shared__ unsigned warp_totals[WARPS];
    unsigned running = value;
#pragma unroll
    for (int step = 1; step < WARP; step *= 2) {
        unsigned below = __shfl_up_sync(ALL_LANES, running, step);
        if (lane_id() >= step) running += below;
    }
    if (lane_id() == WARP - 1) warp_totals[warp_id()] = running;
    __syncthreads();
    total = 0;
#pragma unroll
    for (int warp = 0; warp < WARPS; ++warp) {
        if (warp < warp_id()) running += warp_totals[warp];
        total += warp_totals[warp];
    }
    __syncthreads();  // the next call writes warp_totals again
    return running - value;
}
