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

__device__ inline void count_tile(const Share& share, const Tile& tile, int pass) {
    __shared__ unsigned counts[DIGITS];
    counts[threadIdx.x] = 0;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (tile.holds(i)) atomicAdd(&counts[digit_of(tile.keys[i], pass)], 1u);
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

// Sort the block's share by one digit, and give each item its rank in the whole column.
__device__ inline Tile rank_tile(const Share& share, int column, int pass, bool scanned, unsigned* ranks) {
    __shared__ unsigned shifts[DIGITS];  // from a slot of the sorted tile to a rank in the column
    Tile tile(share.size);
    tile.load(share.keys(pass) + share.first, tile.keys, PADDING);
    tile.load(share.rows(column, pass) + share.first, tile.rows);
    unsigned total, start = tile.sort_pass(pass);
    const uint2 found = occurrences(share, scanned);
    shifts[threadIdx.x] = exclusive_scan(found.y, total) + found.x - start;
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) ranks[i] = shifts[digit_of(tile.keys[i], pass)] + tile.slot(i);
    return tile;
}

extern "C" __global__ void __launch_bounds__(THREADS, 3)
take_out_and_count(const Problem* problems, int column) {
    const Share share(problems);
    if (share.idle(column)) return;
    const Problem& problem = share.problem;
    const double* table = problem.table(column);
    const int* order = problem.column_order(column);
    Tile tile(share.size);
    double values[ITEMS], sums[ITEMS];
    tile.load(order + share.first, tile.rows);
    tile.load(table + share.first, values);
    const double pivot = problem.sums[order[problem.n_rows / 2]] - table[problem.n_rows / 2];
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) sums[i] = tile.holds(i) ? problem.sums[tile.rows[i]] : 0;
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (!tile.holds(i)) continue;
        const double rest = problem.rests[tile.rows[i]] = sums[i] - values[i];
        share.keys(0)[share.first + tile.slot(i)] = tile.keys[i] = sort_key(pivot - rest, problem.key);
    }
    count_tile(share, tile, 0);
}

extern "C" __global__ void __launch_bounds__(THREADS)
count_digits(const Problem* problems, int column, int pass) {
    const Share share(problems);
    if (share.idle(column)) return;
    Tile tile(share.size);
    tile.load(share.keys(pass) + share.first, tile.keys);
    count_tile(share, tile, pass);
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
    unsigned ranks[ITEMS];
    const Tile tile = rank_tile(share, column, pass, scanned, ranks);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (!tile.holds(i)) continue;
        share.keys(pass + 1)[ranks[i]] = tile.keys[i];
        share.rows(column, pass + 1)[ranks[i]] = tile.rows[i];
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 3)
scatter_and_put_back(const Problem* problems, int column, int scanned) {
    const Share share(problems);
    if (share.idle(column)) return;
    const Problem& problem = share.problem;
    unsigned ranks[ITEMS];
    const Tile tile = rank_tile(share, column, PASSES - 1, scanned, ranks);
    const double* table = problem.table(column);
    double sums[ITEMS];
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        const int row = tile.holds(i) ? tile.rows[i] : 0, rank = tile.holds(i) ? ranks[i] : 0;
        sums[i] = problem.rests[row] + table[rank];
    }
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (!tile.holds(i)) continue;
        problem.column_order(column)[ranks[i]] = tile.rows[i];
        problem.sums[tile.rows[i]] = sums[i];
    }
}
