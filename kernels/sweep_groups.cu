// A sweep in row groups: a block for each group, with its row sums in shared memory.
// A column's hand is the ranks that a group's rows hold, ascending, and the seat of each.
// Hands are (columns, groups, TILE). Order, ties and zeros follow the engine contract.

#include "block.cuh"
#include "problem.cuh"
#include "tile.cuh"

constexpr int GROUP_KEY_DROP = 11;
constexpr int GROUP_PASSES = 3;  // for the 21 bits that are left

// The layout mirrors `sweep_groups` in the CUDA engine.
struct GroupProblem {
    Problem matrix;
    const int* ranks;
    const int* seats;
    const int* rows;  // (groups, TILE): the row in each seat
    double* running;  // (groups, TILE)
    double* fresh;    // (groups, TILE)
    Offset first_group, stop_group;
};

__device__ inline int count_groups(Offset n_rows) { return (n_rows + TILE - 1) / TILE; }

__device__ inline int group_size(Offset n_rows, int group) {
    const int n_groups = count_groups(n_rows);
    return unsigned(n_rows - group + n_groups - 1) / n_groups;
}

// Give each seat the rank that its row holds. blockIdx.y is a column, one thread a rank.
extern "C" __global__ void __launch_bounds__(THREADS)
deal_ranks(const int* order, const int* seat_of_row, int* ranks, int n_rows) {
    const Offset rank = thread_index(), column = blockIdx.y;
    if (rank >= n_rows) return;
    ranks[column * count_groups(n_rows) * TILE + seat_of_row[order[column * n_rows + rank]]] = rank;
}

// Sort each hand by rank. blockIdx.x is a group and blockIdx.y a column.
extern "C" __global__ void __launch_bounds__(THREADS)
sort_hands(int* ranks, int* seats, int n_rows, int n_passes) {
    const Offset hand = (Offset(blockIdx.y) * gridDim.x + blockIdx.x) * TILE;
    const int size = group_size(n_rows, blockIdx.x);
    Tile tile(size);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        tile.keys[i] = i < tile.n_items && tile.slot(i) < size ? ranks[hand + tile.slot(i)] : PADDING;
        tile.rows[i] = tile.slot(i);
    }
#pragma unroll 1
    for (int pass = 0; pass < n_passes; ++pass) tile.sort_pass(pass);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (i >= tile.n_items || tile.slot(i) >= size) continue;
        ranks[hand + tile.slot(i)] = tile.keys[i];
        seats[hand + tile.slot(i)] = tile.rows[i];
    }
}

// Add the tile's values to the fresh sums, which stay in the registers of their seats' threads.
__device__ inline void add_by_seat(const Tile& tile, int size, const double* values, double* fresh) {
    double* held = reinterpret_cast<double*>(Tile::exchange_space());
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (i < tile.n_items && tile.slot(i) < size) held[tile.rows[i]] = values[i];
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (i * THREADS + threadIdx.x < size) fresh[i] += held[i * THREADS + threadIdx.x];
}

__device__ inline void group_step(const GroupProblem& problem, int group, int column, double* sums,
                                  double* fresh) {
    const Problem& matrix = problem.matrix;
    const int size = group_size(matrix.n_rows, group);
    const Offset hand = (Offset(column) * count_groups(matrix.n_rows) + group) * TILE;
    const int *ranks = problem.ranks + hand, *seats = problem.seats + hand;
    const int* rows = problem.rows + Offset(group) * TILE;
    const double* table = matrix.table(column);
    const double pivot = sums[seats[size / 2]] - table[ranks[size / 2]];
    __syncthreads();

    Tile tile(size);
    double values[ITEMS];
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        tile.keys[i] = PADDING;
        tile.rows[i] = 0;
        values[i] = 0;
        if (i >= tile.n_items || tile.slot(i) >= size) continue;
        const int seat = tile.rows[i] = seats[tile.slot(i)];
        sums[seat] -= values[i] = table[ranks[tile.slot(i)]];
        tile.keys[i] = sort_key(pivot - sums[seat], matrix, GROUP_KEY_DROP);
    }
#pragma unroll 1
    for (int pass = 0; pass < GROUP_PASSES; ++pass) tile.sort_pass(pass);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (i >= tile.n_items || tile.slot(i) >= size) continue;
        sums[tile.rows[i]] += values[i];
        matrix.column_order(column)[ranks[tile.slot(i)]] = rows[tile.rows[i]];
    }
    add_by_seat(tile, size, values, fresh);
}

// blockIdx.x is a group and blockIdx.y a problem.
extern "C" __global__ void __launch_bounds__(THREADS, 2)  // room enough not to spill
sweep_groups(const GroupProblem* problems) {
    __shared__ double sums[TILE];
    const GroupProblem problem = problems[blockIdx.y];
    const int group = problem.first_group + blockIdx.x;
    if (group >= problem.stop_group) return;
    const Offset first = Offset(group) * TILE + threadIdx.x;
    double fresh[ITEMS];
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        sums[i * THREADS + threadIdx.x] = problem.running[first + i * THREADS];
        fresh[i] = problem.fresh[first + i * THREADS];
    }
    __syncthreads();
    for (int column = 0; column < problem.matrix.n_columns; ++column)
        group_step(problem, group, column, sums, fresh);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        problem.running[first + i * THREADS] = sums[i * THREADS + threadIdx.x];
        problem.fresh[first + i * THREADS] = fresh[i];
    }
}
