// Tiles: a block for each, with its row sums in shared memory. A step reads a tile's values and
// tile orders in one run each, and writes the tile orders back. Order, ties and zeros follow the contract.

#include "block.cuh"
#include "cells.cuh"
#include "problem.cuh"
#include "tile.cuh"

constexpr int TILE_KEY_DROP = 11;
constexpr int TILE_PASSES = 3;  // for the 21 bits that are left

using TileRow = unsigned short;

constexpr int PLACED = -2;  // Visit.NONE

struct Step {
    int line, column, visited;
};

// The layout mirrors `sweep_tiles` in the CUDA engine.
struct Tiles {
    const Step* steps;
    const double* values;  // (lines, tiles, rows)
    const TileRow* before;    // (columns, n_before, rows), where n_before is 1 or all the tiles
    TileRow* tile_orders;           // (columns, tiles, rows)
    double* running;       // (tiles, rows)
    double* fresh;
    Offset n_steps, n_before, n_tiles, n_rows;
    Key key;

    __device__ Offset start_of(Offset line) const { return (line * n_tiles + blockIdx.x) * n_rows; }
    __device__ const TileRow* orders_before(Offset column) const {
        return before + (n_before > 1 ? start_of(column) : column * n_rows);
    }
};

// Add the tile's values to the fresh sums, which stay in the registers of their tile orders' threads.
__device__ inline void add_by_row(const Tile& tile, int size, const double* values, double* fresh) {
    double* held = reinterpret_cast<double*>(Tile::exchange_space());
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (tile.holds(i)) held[tile.rows[i]] = values[i];
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (i * THREADS + threadIdx.x < size) fresh[i] += held[i * THREADS + threadIdx.x];
}

__device__ inline void place(const Tiles& tiles, Step step, double* sums) {
    Tile tile(tiles.n_rows);
    double values[ITEMS];
    tile.load(tiles.orders_before(step.column), tile.rows);
    tile.load(tiles.values + tiles.start_of(step.line), values);
#pragma unroll
    for (int i = 0; i < ITEMS; ++i)
        if (tile.holds(i)) sums[tile.rows[i]] += values[i];
    __syncthreads();
}

__device__ inline void tile_step(const Tiles& tiles, Step step, double* sums, double* fresh) {
    const double* table = tiles.values + tiles.start_of(step.line);
    const TileRow* before = tiles.orders_before(step.visited);
    const bool starting = step.visited != step.column, ordered = step.visited >= 0;
    Tile tile(tiles.n_rows);
    double values[ITEMS];
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) tile.rows[i] = tile.slot(i);
    if (ordered) tile.load(before, tile.rows);
    tile.load(table, values);
    const int middle = tiles.n_rows / 2;
    const double pivot = sums[ordered ? before[middle] : middle] - (starting ? 0 : table[middle]);
    __syncthreads();

#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        tile.keys[i] = PADDING;
        if (!tile.holds(i)) continue;
        if (!starting) sums[tile.rows[i]] -= values[i];
        tile.keys[i] = sort_key(pivot - sums[tile.rows[i]], tiles.key, TILE_KEY_DROP);
    }
#pragma unroll 1
    for (int pass = 0; pass < TILE_PASSES; ++pass) tile.sort_pass(pass);
    TileRow* tile_orders = tiles.tile_orders + tiles.start_of(step.column) + tile.first;
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        if (!tile.holds(i)) continue;
        sums[tile.rows[i]] += values[i];
        tile_orders[i * WARP] = tile.rows[i];
    }
    add_by_row(tile, tiles.n_rows, values, fresh);
}

// blockIdx.x is a tile and blockIdx.y a problem. The problem is kept in shared memory, which leaves
// registers enough for three blocks on a multiprocessor.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
sweep_tiles(const Tiles* problems) {
    __shared__ double sums[TILE];
    __shared__ Tiles tiles;
    if (threadIdx.x == 0) tiles = problems[blockIdx.y];
    __syncthreads();
    if (blockIdx.x >= tiles.n_tiles) return;
    double running[ITEMS], fresh[ITEMS];
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        const int row = i * THREADS + threadIdx.x;
        running[i] = row < tiles.n_rows ? tiles.running[tiles.start_of(0) + row] : 0;
        fresh[i] = row < tiles.n_rows ? tiles.fresh[tiles.start_of(0) + row] : 0;
    }
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) sums[i * THREADS + threadIdx.x] = running[i];
    __syncthreads();
    for (int k = 0; k < tiles.n_steps; ++k) {
        const Step step = tiles.steps[k];
        if (step.visited == PLACED) place(tiles, step, sums);
        else tile_step(tiles, step, sums, fresh);
    }
#pragma unroll
    for (int i = 0; i < ITEMS; ++i) {
        const int row = i * THREADS + threadIdx.x;
        if (row >= tiles.n_rows) continue;
        tiles.running[tiles.start_of(0) + row] = sums[row];
        tiles.fresh[tiles.start_of(0) + row] = fresh[i];
    }
}

// Cut tiles out of sorted columns that are held. blockIdx.y is a column, one thread a cell.
extern "C" __global__ void __launch_bounds__(THREADS)
take_cells(double* out, const double* tables, const int* source, const Cells* cells, int n_rows) {
    const Offset k = thread_index(), column = blockIdx.y;
    if (k >= cells->size()) return;
    const double* table = tables + Offset(source[column]) * n_rows;
    out[column * cells->size() + k] = table[cells->number(column, k)];
}

// Enter tiles in whole columns' orders, likewise.
extern "C" __global__ void __launch_bounds__(THREADS)
join_tiles(int* order, const TileRow* tile_orders, const Cells* ranks, int n_rows, int first_row) {
    const Offset k = thread_index(), column = blockIdx.y;
    if (k >= ranks->size()) return;
    const int first = first_row + k - unsigned(k) % unsigned(ranks->length);
    order[column * n_rows + ranks->number(column, k)] = first + tile_orders[column * ranks->size() + k];
}

// The cells of a column that lie in marked rows, in their order. A block takes a column.
extern "C" __global__ void __launch_bounds__(THREADS)
pick_cells(Offset* out, const int* order, const unsigned char* marks, const Cells* layout,
           int n_marked) {
    const Cells cells = *layout;
    const Offset column = blockIdx.x;
    Offset count = 0;
    for (Offset first = 0; first < cells.size(); first += THREADS) {
        const Offset k = first + threadIdx.x;
        const bool marked = k < cells.size() && marks[order[column * cells.size() + k]];
        unsigned total;
        const unsigned before = exclusive_scan(marked, total);
        if (marked) out[column * n_marked + count + before] = cells.number(column, k);
        count += total;
    }
}
