// Runs of cells, for each column of a launch. The layout mirrors `_describe_cells` in the engine.

struct Cells {
    const Offset* starts;  // (columns, runs)
    Offset n_runs, length, stride, gap_at, gap;

    __device__ Offset size() const { return n_runs * length; }

    // The number of a column's k-th cell. A column has fewer than 2^31.
    __device__ Offset number(Offset column, unsigned k) const {
        const unsigned run = k / unsigned(length), place = k % unsigned(length);
        return starts[column * n_runs + run] + stride * place + (place >= gap_at ? gap : 0);
    }
};
