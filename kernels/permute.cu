// Kernels that write or follow the columns' orders, most with one thread a cell.
// Each order is a permutation of the rows, so no two threads of a column touch the same row.

#include "block.cuh"

constexpr int SHUFFLE_ROUNDS = 3;
constexpr int DEALING_ROUND = 1;

// The shuffle of the engine contract. `keys` is (columns, SHUFFLE_ROUNDS, 2).
extern "C" __global__ void __launch_bounds__(THREADS)
shuffle(int* order, const unsigned* keys, int n_rows, int mask, int shift) {
    const Offset rank = thread_index(), column = blockIdx.y;
    if (rank >= n_rows) return;
    unsigned row = rank;
#pragma unroll
    for (int turn = 0; turn < SHUFFLE_ROUNDS; ++turn) {
        const unsigned* key = keys + 2 * (column * SHUFFLE_ROUNDS + turn);
        unsigned mixed = (row * (key[0] | 1) + (key[1] >> 7)) & mask;
        mixed = ((mixed ^ mixed >> shift) * (key[1] | 1)) & mask;
        mixed ^= mixed >> shift;
        if (row <= mask) row = mixed;
        if (turn != DEALING_ROUND) row = n_rows - 1 - row;
        else row = row % 2 ? n_rows - 1 - row / 2 : row / 2;
    }
    order[column * n_rows + rank] = row;
}

// Put each column's values in their rows. blockIdx.y is a column, one thread a rank.
extern "C" __global__ void __launch_bounds__(THREADS)
spread_columns(const double* values, const int* source, const int* order, double* dense,
               int n_rows) {
    const Offset rank = thread_index(), first = Offset(blockIdx.y) * n_rows;
    if (rank >= n_rows) return;
    dense[first + order[first + rank]] = values[Offset(source[blockIdx.y]) * n_rows + rank];
}

// Add the columns to the sums, from the first to the last. One thread a row.
extern "C" __global__ void __launch_bounds__(THREADS)
add_columns(const double* dense, double* sums, int n_rows, int n_columns) {
    const Offset row = thread_index();
    if (row >= n_rows) return;
    double sum = sums[row];
    for (Offset column = 0; column < n_columns; ++column) sum += dense[column * n_rows + row];
    sums[row] = sum;
}

// destination[from[k]] = to[k]: pairs two permutations, rank by rank.
extern "C" __global__ void __launch_bounds__(THREADS)
pair_up(const int* from, const int* to, int* destination, int n_rows) {
    const Offset k = thread_index();
    if (k < n_rows) destination[from[k]] = to[k];
}

extern "C" __global__ void __launch_bounds__(THREADS)
move_rows(int* order, const int* destination, int n_rows) {
    const Offset k = thread_index(), cell = Offset(blockIdx.y) * n_rows + k;
    if (k < n_rows) order[cell] = destination[order[cell]];
}

// Move some rows of a column to the last ranks, or to the first. A block takes a column, and closes
// the gaps a stretch at a time: it never writes further on than it has read. `marks` starts as 0.
extern "C" __global__ void __launch_bounds__(THREADS)
move_to_end(int* order, const Offset* firsts, const int* rows, unsigned char* marks, int n_rows,
            int last) {
    const Offset column = blockIdx.x, n_moved = firsts[column + 1] - firsts[column];
    const auto at = [&](Offset k) -> int& {
        return order[column * n_rows + (last ? k : n_rows - 1 - k)];
    };
    rows += firsts[column];
    marks += column * n_rows;
    for (Offset k = threadIdx.x; k < n_moved; k += THREADS) marks[rows[k]] = 1;
    __syncthreads();
    Offset count = 0;
    for (Offset first = 0; first < n_rows; first += THREADS) {
        const Offset k = first + threadIdx.x;
        const int row = k < n_rows ? at(k) : 0;
        const bool stays = k < n_rows && !marks[row];
        unsigned total;
        const unsigned before = exclusive_scan(stays, total);
        if (stays) at(count + before) = row;
        count += total;
    }
    for (Offset k = threadIdx.x; k < n_moved; k += THREADS) at(count + k) = rows[k];
}
