// Whole sweeps for matrices of at most TILE rows: one block a problem, one launch for all of
// them. The row sums stay in shared memory. Order, ties and zeros follow the engine contract.

#include "block.cuh"
#include "problem.cuh"
#include "tile.cuh"

__device__ inline void column_step(const Problem& problem, int column, double* sums) {
    const int n_rows = problem.n_rows;
    const double* table = problem.table(column);
    int* order = problem.column_order(column);
    Tile tile(n_rows);
    double values[ITEMS];
    tile.load(order, tile.rows);
    tile.load(table, values);
    const double pivot = sums[order[n_rows / 2]] - table[n_rows / 2];
    __syncthreads();

#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        tile.keys[i] = PADDING;
        if (!tile.holds(i)) continue;
        sums[tile.rows[i]] -= values[i];
        tile.keys[i] = sort_key(pivot - sums[tile.rows[i]], problem.key);
    }
#pragma unroll 1
    for (int pass = 0; pass < PASSES; ++pass) tile.sort_pass(pass);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (!tile.holds(i)) continue;
        order[tile.slot(i)] = tile.rows[i];
        sums[tile.rows[i]] += values[i];
    }
    __syncthreads();
}

extern "C" __global__ void __launch_bounds__(THREADS)
sweep_in_block(const Problem* problems, int n_sweeps) {
    __shared__ double sums[TILE];
    const Problem problem = problems[blockIdx.x];
    for (int row = threadIdx.x; row < problem.n_rows; row += THREADS) sums[row] = problem.sums[row];
    __syncthreads();
    for (int sweep = 0; sweep < n_sweeps; ++sweep)
        for (int column = 0; column < problem.n_columns; ++column)
            column_step(problem, column, sums);
    for (int row = threadIdx.x; row < problem.n_rows; row += THREADS) problem.sums[row] = sums[row];
}
