// One matrix of a batch, and its sort key. The layout mirrors `_describe` in the CUDA engine,
// and the key is the one in the engine contract: integer operations only, one key for both zeros.
// Values are finite; there is no NaN.

struct Key {
    long long shift, floor;
};

struct Problem {
    const double* values;  // (sorted columns, rows), each sorted column ascending
    const int* source;     // (columns): the sorted column of each column
    int* order;            // (columns, rows): the row that holds a column's k-th value
    double* sums;          // (rows)
    double* rests;         // (rows) scratch: each sum without the column in hand
    unsigned* keys;        // (2, rows) scratch
    int* rows;             // (2, rows) scratch
    unsigned* counts;      // (tiles, DIGITS) scratch, then (DIGITS) totals
    Offset n_rows;
    Offset n_columns;
    Key key;

    __device__ const double* table(int column) const { return values + source[column] * n_rows; }
    __device__ int* column_order(int column) const { return order + column * n_rows; }
};

constexpr long long KEY_MIDDLE = 1LL << 31;

// A key of 32 bits, less `drop`.
__device__ inline unsigned sort_key(double gap, const Key& key, int drop = 0) {
    const long long bits = __double_as_longlong(gap), middle = KEY_MIDDLE >> drop;
    long long size = ((bits & 0x7FFFFFFFFFFFFFFFLL) >> key.shift) - key.floor;
    size = min(max(size, 0LL), KEY_MIDDLE - 1) >> drop;
    return unsigned(bits < 0 ? middle - size : middle + size);
}
