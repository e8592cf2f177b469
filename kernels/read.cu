// Quantiles, integrals and exceedances of a batch of laws, and the running sums of samples, as
// gpu_ra/_engine/queries.py defines them. A thread takes one point. No multiplication is fused
// with an addition, so that the results are the host's, bit for bit.

#include "block.cuh"
#include "laws.cuh"

constexpr int SECANT_STEPS = 5;
constexpr int STRIDE = 8;
constexpr double WHOLE = 2, JUST_UNDER = 1 - 0x1p-53;
constexpr double PANEL_ROUNDING = 0x1p-50, SAMPLE_ROUNDING = 0x1p-47;

enum Kind { QUANTILE, INTEGRAL, EXCEEDANCE };
enum Term { RISING, FALLING, SQUARES, FRACTIONS };

// The layout mirrors `read` in the CUDA engine.
template <class Laws>
struct Query {
    Offset n_lines, n_points, kind, top, onward;
    double split;
    const double* areas;
    Laws laws;
};

// The values from one end of a law up to x.
struct Range {
    double x;
    bool top, inclusive;

    __device__ bool holds(double value) const {
        return (top ? value > x : value < x) || (inclusive && value == x);
    }
};

__device__ inline double minus(double a, double b) { return __dadd_rn(a, -b); }
__device__ inline Offset first_sum(Offset start, Offset sample) { return start / STRIDE + 2 * sample; }

// Of how many leading places something holds.
template <class Test>
__device__ inline Offset count_while(Offset size, Test holds) {
    Offset low = 0;
    for (Offset high = size; low < high;) {
        const Offset middle = (low + high) >> 1;
        if (holds(middle)) low = middle + 1;
        else high = middle;
    }
    return low;
}

// In each kind of half, panels are counted from the end of the law.
struct PanelHalf {
    const Panels& panels;
    const double* areas;
    const bool top;
    const Offset first, size;

    __device__ PanelHalf(const Query<Panels>& query, Offset law, bool top)
        : panels(query.laws), areas(query.areas), top(top), first(panels.halves[2 * law + top]),
          size(panels.halves[2 * law + top + 1] - first) {}

    __device__ double edge(Offset k) const { return panels.edges[first + k]; }
    __device__ double inner(Offset k) const { return (top ? panels.least : panels.most)[first + k]; }

    __device__ Offset locate(double p) const {
        return count_while(size - 1, [&](Offset k) { return edge(k + 1) <= p; });
    }

    __device__ double value(Offset k, double near, double far, bool mean) const {
        const int fit = panels.fits[first + k];
        if (fit < 0) return panels.least[first + k];
        const Polynomial& polynomial = panels.polynomials[fit];
        const double found = mean ? polynomial.mean(near, far) : polynomial.at(near);
        return fmin(fmax(found, panels.least[first + k]), panels.most[first + k]);
    }

    __device__ double area(Offset k, double within, double& error) const {
        error = times_plus(PANEL_ROUNDING, within, areas[2 * (first + k) + 1]);
        return areas[2 * (first + k)];
    }

    __device__ double reach(Offset k, const Range& range) const {
        const int fit = panels.fits[first + k];
        const double start = edge(k), outer = (top ? panels.most : panels.least)[first + k];
        if (fit < 0 || !range.holds(outer)) return start;
        const Polynomial polynomial = panels.polynomials[fit];
        const double stop = __dadd_rn(polynomial.centre, 1 / polynomial.scale);
        double before = start, p = stop;
        double missed = minus(outer, range.x), misses = minus(inner(k), range.x);
#pragma unroll 1
        for (int step = 0; step < SECANT_STEPS; ++step) {
            if (step) missed = misses, misses = minus(polynomial.at(p), range.x);
            const double slope = minus(p, before) / minus(misses, missed);
            before = p;
            p = fmin(fmax(misses != missed ? times_plus(-misses, slope, p) : p, start), stop);
        }
        return p;
    }
};

struct SampleHalf {
    const Samples& samples;
    const bool top;
    const Offset start, kept, size;
    const double* sums;

    __device__ SampleHalf(const Query<Samples>& query, Offset law, bool top)
        : samples(query.laws), top(top), start(samples.layout[4 * law]),
          kept(samples.layout[4 * law + 1]), size(samples.layout[4 * law + 2]),
          sums(query.areas + first_sum(start, law)) {}

    __device__ double edge(Offset k) const { return k / double(size); }
    __device__ Offset locate(double p) const { return min(Offset(__dmul_rn(p, size)), size - 1); }

    __device__ double inner(Offset k) const {
        return samples.at(start + max(kept - (top ? k + 1 : size - k), 0LL));
    }

    __device__ double value(Offset k, double, double, bool) const { return inner(k); }
    __device__ double reach(Offset k, const Range&) const { return edge(k); }

    __device__ double area(Offset k, double within, double& error) const {
        const Offset dropped = top ? 0 : size - kept, held = min(max(k - dropped, 0LL), kept);
        double total = sums[held / STRIDE];
        for (Offset place = held - held % STRIDE; place < held; ++place)
            total = __dadd_rn(total, inner(dropped + place));
        total = times_plus(k - held, samples.at(start), total) / size;
        error = __dmul_rn(SAMPLE_ROUNDING, times_plus(3, within, fabs(total)));
        return total;
    }
};

__device__ inline double limited(double p, double moved) { return p < 1 ? fmax(moved, 0.0) : WHOLE; }

template <class Half>
__device__ inline double exceedance(const Half& half, const Range& range) {
    const Offset count = count_while(half.size, [&](Offset k) { return range.holds(half.inner(k)); });
    return count < half.size ? half.reach(count, range) : 1;
}

template <class Half, class Laws>
__device__ inline void read(double* values, double* errors, const int* source, const double* points,
                            const Query<Laws>& query) {
    const Offset index = thread_index();
    if (index >= query.n_lines * query.n_points) return;
    const Offset law = source[index / query.n_points];
    const bool top = query.top, onward = query.onward;
    const double point = points[index];
    if (query.kind == QUANTILE) {
        const bool far = point > query.split;
        const double p = far ? minus(1, point) : point;
        const Half half(query, law, top != far);
        values[index] = half.value(half.locate(limited(p, snapped(p, onward != far))), p, p, false);
    } else if (query.kind == INTEGRAL) {
        const Half half(query, law, top);
        const Offset k = half.locate(limited(point, __dmul_rn(point, JUST_UNDER)));
        const double edge = half.edge(k), mean = half.value(k, edge, point, true);
        const double area = half.area(k, __dmul_rn(point, fabs(mean)), errors[index]);
        values[index] = times_plus(minus(point, edge), mean, area);
    } else {
        double mass = exceedance(Half(query, law, top), {point, top, onward});
        if (mass > query.split)
            mass = minus(1, exceedance(Half(query, law, !top), {point, !top, !onward}));
        values[index] = mass;
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, 1)
read_panels(double* values, double* errors, const int* source, const double* points,
            const Query<Panels>* query) {
    read<PanelHalf>(values, errors, source, points, *query);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
read_samples(double* values, double* errors, const int* source, const double* points,
             const Query<Samples>* query) {
    read<SampleHalf>(values, errors, source, points, *query);
}

__device__ inline double term_at(const Samples& samples, Offset start, Offset kept, Offset k, int term) {
    const double value = samples.at(start + (term == FALLING ? kept - 1 - k : k));
    if (term == FRACTIONS) return fabs(minus(value, rint(value)));
    if (term != SQUARES) return value;
    const double distance = minus(value, samples.at(start + kept / 2));
    return __dmul_rn(distance, distance);
}

// A block takes a sample. Its threads add up a stride each, and the first runs through them.
extern "C" __global__ void __launch_bounds__(THREADS)
running_sums(double* out, const Samples* batch, int term) {
    __shared__ double parts[THREADS];
    const Samples samples = *batch;
    const Offset start = samples.layout[4LL * blockIdx.x], kept = samples.layout[4LL * blockIdx.x + 1];
    const Offset n_strides = (kept + STRIDE - 1) / STRIDE;
    double* sums = out + first_sum(start, blockIdx.x);
    double total = 0, error = 0;
    if (threadIdx.x == 0) sums[0] = 0;
    for (Offset first = 0; first < n_strides; first += THREADS) {
        const Offset stride = first + threadIdx.x;
        double part = 0;
        for (Offset k = stride * STRIDE; k < min(stride * STRIDE + STRIDE, kept); ++k)
            part = __dadd_rn(part, term_at(samples, start, kept, k, term));
        parts[threadIdx.x] = part;
        __syncthreads();
        for (int k = 0; threadIdx.x == 0 && k < THREADS; ++k) {
            const double before = total, taken = minus(total = __dadd_rn(total, parts[k]), before);
            const double lost = __dadd_rn(minus(before, minus(total, taken)), minus(parts[k], taken));
            parts[k] = __dadd_rn(total, error = __dadd_rn(error, lost));
        }
        __syncthreads();
        if (stride < n_strides) sums[stride + 1] = parts[threadIdx.x];
    }
}
