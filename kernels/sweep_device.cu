// The column step for matrices of any height: a stable radix sort across the device.
// blockIdx.x is a tile and blockIdx.y a problem. Each of the four passes is count, scan, scatter;
// with few tiles there is no scan, and each block of the scatter adds up the counts for itself.
// The first count also builds the keys, and the last scatter also updates the row sums.
// Rows start and end in the column's own order, and alternate between the scratch halves between.
// The launch bounds leave each kernel registers enough not to spill.

#include "block.cuh"
#include "problem.cuh"
#include "tile.cuh"

// A block's share of its problem.
struct Share {
    Problem problem;
    int n_tiles, size;
    Offset first;

    __device__ explicit Share(const Problem* problems) : problem(problems[blockIdx.y]) {
        n_tiles = (problem.n_rows + TILE - 1) / TILE;
        first = Offset(blockIdx.x) * TILE;
        size = min(problem.n_rows - first, Offset(TILE));
    }
    __device__ bool idle(int column) const { return size <= 0 || column >= problem.n_columns; }
    __device__ unsigned* keys(int pass) const { return problem.keys + pass % 2 * problem.n_rows; }
    __device__ int* rows(int column, int pass) const {
        if (pass % PASSES == 0) return problem.column_order(column);
        return problem.rows + pass % 2 * problem.n_rows;
    }
    __device__ unsigned* counts(int tile) const { return problem.counts + Offset(tile) * DIGITS; }
    __device__ unsigned* totals() const { return counts(n_tiles); }
};

template <class KeyAt>
__device__ inline void count_tile(const Share& share, int pass, KeyAt key_at) {
    __shared__ unsigned counts[DIGITS];
    counts[threadIdx.x] = 0;
    __syncthreads();
    for (int k = threadIdx.x; k < share.size; k += THREADS)
        atomicAdd(&counts[digit_of(key_at(share.first + k), pass)], 1u);
    __syncthreads();
    share.counts(blockIdx.x)[threadIdx.x] = counts[threadIdx.x];
}

// How often this thread's digit occurs in the earlier tiles, and in all of them.
__device__ inline uint2 occurrences(const Share& share, bool scanned) {
    if (scanned) return make_uint2(share.counts(blockIdx.x)[threadIdx.x], share.totals()[threadIdx.x]);
    unsigned earlier = 0, all = 0;
    for (int tile = 0; tile < share.n_tiles; ++tile) {
        if (tile == blockIdx.x) earlier = all;
        all += share.counts(tile)[threadIdx.x];
    }
    return make_uint2(earlier, all);
}

template <class Write>
__device__ inline void scatter_tile(const Share& share, int column, int pass, bool scanned, Write write) {
    __shared__ unsigned shifts[DIGITS];  // from a slot of the sorted tile to a rank in the column
    Tile tile(share.size);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        const bool real = i < tile.n_items && tile.slot(i) < share.size;
        tile.keys[i] = real ? share.keys(pass)[share.first + tile.slot(i)] : PADDING;
        tile.rows[i] = real ? share.rows(column, pass)[share.first + tile.slot(i)] : 0;
    }
    unsigned total, start = tile.sort_pass(pass);
    const uint2 found = occurrences(share, scanned);
    shifts[threadIdx.x] = exclusive_scan(found.y, total) + found.x - start;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (i < tile.n_items && tile.slot(i) < share.size)
            write(shifts[digit_of(tile.keys[i], pass)] + tile.slot(i), tile.keys[i], tile.rows[i]);
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
take_out_and_count(const Problem* problems, int column) {
    const Share share(problems);
    if (share.idle(column)) return;
    const Problem& problem = share.problem;
    const double* table = problem.table(column);
    const int* order = problem.column_order(column);
    const double pivot = problem.sums[order[problem.n_rows / 2]] - table[problem.n_rows / 2];
    count_tile(share, 0, [&](Offset k) {
        const int row = order[k];
        const double rest = problem.rests[row] = problem.sums[row] - table[k];
        return share.keys(0)[k] = sort_key(pivot - rest, problem.key);
    });
}

extern "C" __global__ void __launch_bounds__(THREADS)
count_digits(const Problem* problems, int column, int pass) {
    const Share share(problems);
    if (share.idle(column)) return;
    count_tile(share, pass, [&](Offset k) { return share.keys(pass)[k]; });
}

// blockIdx.x is a digit, whose counts become the number of that digit in earlier tiles.
extern "C" __global__ void __launch_bounds__(THREADS)
scan_counts(const Problem* problems, int column) {
    const Share share(problems);
    if (column >= share.problem.n_columns) return;
    unsigned carried = 0, total;
    for (int first = 0; first < share.n_tiles; first += THREADS) {
        const int tile = first + threadIdx.x;
        unsigned* count = share.counts(tile) + blockIdx.x;
        unsigned before = exclusive_scan(tile < share.n_tiles ? *count : 0, total);
        if (tile < share.n_tiles) *count = carried + before;
        carried += total;
    }
    if (threadIdx.x == 0) share.totals()[blockIdx.x] = carried;
}

extern "C" __global__ void __launch_bounds__(THREADS, 3)
scatter_digits(const Problem* problems, int column, int pass, int scanned) {
    const Share share(problems);
    if (share.idle(column)) return;
    scatter_tile(share, column, pass, scanned, [&](unsigned rank, unsigned key, int row) {
        share.keys(pass + 1)[rank] = key;
        share.rows(column, pass + 1)[rank] = row;
    });
}

extern "C" __global__ void __launch_bounds__(THREADS, 3)
scatter_and_put_back(const Problem* problems, int column, int scanned) {
    const Share share(problems);
    if (share.idle(column)) return;
    const Problem& problem = share.problem;
    const double* table = problem.table(column);
    scatter_tile(share, column, PASSES - 1, scanned, [&](unsigned rank, unsigned, int row) {
        problem.column_order(column)[rank] = row;
        problem.sums[row] = problem.rests[row] + table[rank];
    });
}
