// The values of cells, from a batch of laws, as gpu_ra/_engine/laws.py defines them.
// blockIdx.y is a column. A warp takes a run of its cells, and each thread keeps the panel that it
// last read in registers. No multiplication is fused with an addition, so that the results are
// the host's, bit for bit.

#include "block.cuh"
#include "cells.cuh"
#include "laws.cuh"

constexpr int CELLS_PER_THREAD = 16;

enum Kind { LOWER, MIDPOINT, UPPER, MEAN };

struct Window {
    double below, mass, above, n_cells, split;
    Offset kind, steps_up;

    __device__ double depth(double place, bool top) const {
        const double share = (top ? n_cells - place : place) / n_cells;
        return __dadd_rn(top ? above : below, __dmul_rn(mass, share));
    }
};

class PanelReader {
  public:
    __device__ PanelReader(const Panels& panels, int law) : panels(panels), law(law) {}

    __device__ Offset locate(double p, bool top) {
        if (top == in_top && start <= p && p < stop) return found;
        const Offset first = panels.halves[2 * law + top], end = panels.halves[2 * law + top + 1];
        found = first;
        for (Offset high = end; high - found > 1;) {
            const Offset middle = (found + high) >> 1;
            if (panels.edges[middle] <= p) found = middle;
            else high = middle;
        }
        in_top = top;
        start = found > first ? panels.edges[found] : 0;
        stop = found + 1 < end ? panels.edges[found + 1] : 2;
        return found;
    }

    __device__ double edge(Offset panel) const { return panels.edges[panel]; }

    __device__ double value(Offset panel, double near, double far, bool, int kind) {
        if (panel != held) {
            const int fit = panels.fits[held = panel];
            least = panels.least[panel];
            most = fit < 0 ? least : panels.most[panel];
            if (fit >= 0) polynomial = panels.polynomials[fit];
        }
        if (least == most) return least;
        const double shift = kind == UPPER ? polynomial.error : kind == LOWER ? -polynomial.error : 0;
        const double value =
            kind == MEAN ? polynomial.mean(near, far) : __dadd_rn(polynomial.at(near), shift);
        return fmin(fmax(value, least), most);
    }

  private:
    const Panels panels;
    const Offset law;
    bool in_top = false;
    Offset found = 0, held = -1;
    double start = 0, stop = 0, least = 0, most = 0;
    Polynomial polynomial = {};
};

class SampleReader {
  public:
    __device__ SampleReader(const Samples& samples, int law)
        : samples(samples), start(samples.layout[4LL * law]), kept(samples.layout[4LL * law + 1]),
          size(samples.layout[4LL * law + 2]), sign(samples.layout[4LL * law + 3]) {}

    __device__ Offset locate(double p, bool) const { return Offset(__dmul_rn(p, size)); }
    __device__ double edge(Offset panel) const { return panel / double(size); }

    __device__ double value(Offset panel, double, double, bool top, int) const {
        const Offset from_top = top == (sign > 0) ? panel + 1 : size - panel;
        const double held = samples.at(start + min(max(kept - from_top, 0LL), kept - 1));
        return sign > 0 ? held : -held;
    }

  private:
    const Samples samples;
    const Offset start, kept, size, sign;
};

template <class Reader>
__device__ inline double cell_value(Reader& law, double cell, const Window& window) {
    const int kind = window.kind;
    const double place = cell + (kind == MEAN ? 0.5 : kind * 0.5);
    const bool top = place > window.split;
    if (kind == MEAN || window.steps_up) {
        const double near = window.depth(cell + top, top), far = window.depth(cell + !top, top);
        const Offset first = law.locate(snapped(near, true), top);
        const Offset last = law.locate(snapped(far, false), top);
        if (window.steps_up && last == first + 1)  // all panels are then constant
            return law.value(top ? first : last, near, far, top, kind);
        if (kind == MEAN && last <= first) return law.value(first, near, far, top, MEAN);
        if (kind == MEAN) {
            double area = 0, start = near;
            for (Offset panel = first; panel <= last; ++panel) {
                const double stop = panel < last ? law.edge(panel + 1) : far;
                const double mean = law.value(panel, start, stop, top, MEAN);
                area = times_plus(__dadd_rn(stop, -start), mean, area);
                start = stop;
            }
            return area / __dadd_rn(far, -near);
        }
    }
    const double p = window.depth(place, top);
    return law.value(law.locate(snapped(p, (kind == LOWER) != top), top), p, p, top, kind);
}

// The layout mirrors `fill` in the CUDA engine.
template <class Laws>
struct Request {
    Cells cells;
    Window window;
    Laws laws;
};

template <class Reader, class Laws>
__device__ inline void fill(double* out, const int* source, const double2* ends,
                            const Request<Laws>* request) {
    const Offset column = blockIdx.y;
    if (source[column] < 0) return;
    const Cells cells = request->cells;
    const Window window = request->window;
    Reader law(request->laws, source[column]);
    const Offset first = (thread_index() - lane_id()) * CELLS_PER_THREAD + lane_id();
#pragma unroll 1
    for (Offset k = first; k < min(first + CELLS_PER_THREAD * WARP, cells.size()); k += WARP) {
        const double cell = cells.number(column, k);
        out[column * cells.size() + k] = cell == window.n_cells - 1 ? ends[column].y
                                         : cell == 0                ? ends[column].x
                                                                    : cell_value(law, cell, window);
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)  // room enough not to spill
fill_from_panels(double* out, const int* source, const double2* ends,
                 const Request<Panels>* request) {
    fill<PanelReader>(out, source, ends, request);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
fill_from_samples(double* out, const int* source, const double2* ends,
                  const Request<Samples>* request) {
    fill<SampleReader>(out, source, ends, request);
}
