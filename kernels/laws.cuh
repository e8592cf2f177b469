// Batches of laws, as gpu_ra/_engine/laws.py holds them. The layouts mirror `_describe_laws` in
// the engine.

constexpr int N_TERMS = 16;
constexpr double EDGE = 0x1p-50, EDGE_SHARE = 1e-7;  // as in _numerics/allowances.py

__device__ inline double times_plus(double a, double b, double c) {
    return __dadd_rn(__dmul_rn(a, b), c);
}

__device__ inline double snapped(double p, bool onward) {
    const double distance = fmin(EDGE, __dmul_rn(EDGE_SHARE, p));
    return onward ? __dadd_rn(p, distance) : __dadd_rn(p, -distance);
}

struct alignas(16) Polynomial {
    double terms[N_TERMS], centre, scale, error, spare;

    __device__ double at(double p) const {
        const double x = __dmul_rn(__dadd_rn(p, -centre), scale);
        const double square = __dmul_rn(x, x);
        double even = 0, odd = 0;
#pragma unroll
        for (int k = N_TERMS - 2; k >= 0; k -= 2) {
            even = times_plus(even, square, terms[k]);
            odd = times_plus(odd, square, terms[k + 1]);
        }
        return times_plus(odd, x, even);
    }

    __device__ double mean(double near, double far) const {
        const double x = __dmul_rn(__dadd_rn(near, -centre), scale);
        const double y = __dmul_rn(__dadd_rn(far, -centre), scale);
        double value = 0, partial = 0;
#pragma unroll
        for (int k = N_TERMS - 1; k >= 0; --k) {
            partial = times_plus(partial, x, __dmul_rn(terms[k], 1.0 / (k + 1)));
            value = times_plus(value, y, partial);
        }
        return value;
    }
};

struct Panels {
    const Offset* halves;
    const double *edges, *least, *most;
    const int* fits;
    const Polynomial* polynomials;
};

struct Samples {
    const void* values;
    const Offset* layout;  // (laws, 4)
    Offset narrow;         // whether the values are float32

    __device__ double at(Offset place) const {
        if (!narrow) return static_cast<const double*>(values)[place];
        // A conversion would flush a subnormal float32 to zero.
        const int bits = static_cast<const int*>(values)[place];
        if (bits & 0x7F800000) return __int_as_float(bits);
        return (bits & 0x7FFFFF) * (bits < 0 ? -0x1p-149 : 0x1p-149);
    }
};
