// Quantile tables of the standard families: blockIdx.y is a table, one thread a row.
// The first n_bottom probabilities count from the bottom, the others from the top. None exceeds
// 1/2. Results agree with the host's formulas to rounding, not to the bit.

#include "block.cuh"

enum Family { PARETO, NORMAL, LOGNORMAL, WEIBULL, GAMMA };  // the order of STANDARD_QUANTILES

struct Parameters {
    double shape, loc, scale, log_gamma;  // log Γ(shape) comes from the host
};

constexpr double PRECISION = 1e-16;
constexpr int MAX_TERMS = 2000;
constexpr int MAX_NEWTON_STEPS = 60;

__device__ inline double hazard(double p, bool top) { return top ? -log(p) : -log1p(-p); }

// The lower incomplete gamma function over x^a e^-x, by its power series.
__device__ inline double lower_ratio(double a, double x) {
    double term = 1 / a, sum = term;
    for (int k = 1; k < MAX_TERMS && term > PRECISION * sum; ++k) sum += term *= x / (a + k);
    return sum;
}

// The upper one likewise, by Legendre's continued fraction. It needs x > a + 1.
__device__ inline double upper_ratio(double a, double x) {
    double b = x + 1 - a, numerators = 1e300, denominators = 1 / b, value = denominators;
    for (int k = 1; k < MAX_TERMS; ++k) {
        const double coefficient = k * (a - k);
        b += 2;
        numerators = b + coefficient / numerators;
        denominators = 1 / (b + coefficient * denominators);
        value *= numerators * denominators;
        if (fabs(numerators * denominators - 1) < 4 * PRECISION) break;
    }
    return value;
}

// Newton's method in t = log x. The log of either tail is concave in t, so from a start that is
// too far out the steps approach the root from one side.
__device__ inline double gamma_quantile(double a, double log_gamma, double p, bool top) {
    const double target = log(p);
    double t = top ? log(a - target + sqrt(-2 * a * target)) : (target + log_gamma + log(a)) / a;
    for (int step = 0; step < MAX_NEWTON_STEPS && isfinite(t); ++step) {
        const double x = exp(t), log_density = a * t - x - log_gamma;
        const bool far = x > a + 1;
        double log_tail = log_density + log(far ? upper_ratio(a, x) : lower_ratio(a, x));
        if (far != top) log_tail = log1p(-exp(log_tail));
        const double change = (log_tail - target) * exp(log_tail - log_density);
        t += top ? change : -change;
        if (fabs(change) < 1e-10) break;
    }
    return exp(t);
}

__device__ inline double standard_quantile(int family, const Parameters& law, double p, bool top) {
    if (family == PARETO) return expm1(law.shape * hazard(p, top)) / law.shape;
    if (family == WEIBULL) return exp(log(hazard(p, top)) / law.shape);
    if (family == GAMMA) return gamma_quantile(law.shape, law.log_gamma, p, top);
    const double score = (top ? -law.shape : law.shape) * normcdfinv(p);
    return family == NORMAL ? score : exp(score);
}

extern "C" __global__ void __launch_bounds__(THREADS)
fill_tables(double* tables, const Parameters* laws, const double* probabilities,
            int family, int n_bottom, int n_rows) {
    const Offset row = thread_index(), table = blockIdx.y;
    if (row >= n_rows) return;
    const Parameters law = laws[table];
    const double standard = standard_quantile(family, law, probabilities[row], row >= n_bottom);
    tables[table * n_rows + row] = law.loc + law.scale * standard;
}
