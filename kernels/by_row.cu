// Trades in a sparse matrix, and layers of a table, as gpu_ra/_engine/by_row.py defines them.
// Values are finite. A table's rows are contiguous.

#include "block.cuh"

constexpr int OFFERS = 12;

// The layout mirrors `trade` in the CUDA engine.
struct SparseRows {
    const double* values;
    const Offset* columns;
    Offset* held;
    const Offset* firsts;
    double* sums;
};

// The cells of one row.
struct Row {
    Offset* cells;
    unsigned count, first_offer;

    __device__ Row(const SparseRows& all, int row, unsigned turn) {
        cells = all.held + all.firsts[row];
        count = all.firsts[row + 1] - all.firsts[row];
        first_offer = turn % count;
    }
    __device__ int n_offers() const { return min(int(count), OFFERS); }
    __device__ Offset& offer(int k) const { return cells[(first_offer + k) % count]; }

    __device__ bool lacks(const SparseRows& all, Offset cell) const {
        for (unsigned k = 0; k < count; ++k)
            if (all.columns[cells[k]] == all.columns[cell]) return false;
        return true;
    }
};

// One thread a pair. No row is in two pairs. The launch bounds leave registers enough not to spill.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
trade(const SparseRows* sparse_rows, const int* ranked, int n_rows, int n_pairs, int turn) {
    if (thread_index() >= n_pairs) return;
    const SparseRows all = *sparse_rows;
    const unsigned own_turn = unsigned(thread_index()) + turn;
    const int high = ranked[thread_index()], low = ranked[n_rows - 1 - own_turn % n_pairs];
    const Row ours(all, high, own_turn), theirs(all, low, own_turn);
    const double wanted = __dmul_rn(all.sums[high] - all.sums[low], 0.5);
    double least = wanted;
    int one = -1, other = -1;
    for (int i = 0; i < ours.n_offers(); ++i) {
        const double sought = all.values[ours.offer(i)] - wanted;
        for (int j = 0; j < theirs.n_offers(); ++j) {
            const double miss = fabs(sought - all.values[theirs.offer(j)]);
            if (miss < least) least = miss, one = i, other = j;
        }
    }
    if (one < 0) return;
    const Offset given = ours.offer(one), taken = theirs.offer(other);
    if (!theirs.lacks(all, given) || !ours.lacks(all, taken)) return;
    all.sums[high] += all.values[taken] - all.values[given];
    all.sums[low] += all.values[given] - all.values[taken];
    ours.offer(one) = taken;
    theirs.offer(other) = given;
}

// One thread a row.
extern "C" __global__ void __launch_bounds__(THREADS)
add_layers(double* out, const double* table, const double* lows, const double* width, int n_rows,
           int n_columns) {
    const Offset row = thread_index();
    if (row >= n_rows) return;
    double total = 0;
    for (int column = 0; column < n_columns; ++column)
        total += fmin(fmax(table[row * n_columns + column] - lows[column], 0.0), *width);
    out[row] = total;
}

// blockIdx.y is a line of bars. A thread takes one column of every `n_strips`-th row, and `out` is
// (bars, strips, columns).
extern "C" __global__ void __launch_bounds__(THREADS)
weight_above(double* out, const double* table, const double* weights, const double* bars,
             int n_rows, int n_columns, int n_strips) {
    const Offset size = Offset(n_strips) * n_columns;
    if (thread_index() >= size) return;
    const unsigned strip = unsigned(thread_index()) / n_columns;
    const unsigned column = unsigned(thread_index()) % n_columns;
    const double bar = bars[Offset(blockIdx.y) * n_columns + column];
    double total = 0;
    for (Offset row = strip; row < n_rows; row += n_strips)
        if (table[row * n_columns + column] > bar) total += weights[row];
    out[blockIdx.y * size + thread_index()] = total;
}
