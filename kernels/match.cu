// Directional matching as bracket matching. In ascending order, x first on ties, each x opens a
// bracket and each y closes the latest. At one depth the k-th opening and the k-th closing are a
// pair, so a stable sort of each side by depth lines the pairs up.
// x and y ascend, hold no NaN, and x[k] <= y[k]. Both zeros compare equal.

#include "block.cuh"

template <class Precedes>
__device__ inline int count_leading(const double* sorted, int size, Precedes precedes) {
    int low = 0, high = size;
    while (low < high) {
        const int middle = low + (high - low) / 2;
        if (precedes(sorted[middle])) low = middle + 1;
        else high = middle;
    }
    return low;
}

// Write each side's depths as sort keys, and its indices as the rows that go with them.
extern "C" __global__ void __launch_bounds__(THREADS)
bracket_depths(const double* x, const double* y, unsigned* x_depths, unsigned* y_depths,
               int* x_rows, int* y_rows, int size) {
    const Offset k = thread_index();
    if (k >= size) return;
    const double opening = x[k], closing = y[k];
    x_depths[k] = k - count_leading(y, size, [=](double value) { return value < opening; });
    y_depths[k] = count_leading(x, size, [=](double value) { return value <= closing; }) - k - 1;
    x_rows[k] = y_rows[k] = k;
}
