"""Proven bounds on the risk of a sum whose dependence is unknown. The manual is in docs/.

>>> import gpu_ra as ra
>>> from scipy import stats
>>> bound = ra.worst_var([stats.lomax(2)] * 8, 0.99)
>>> bound.lower <= 141.666295 <= bound.upper
True
"""

from gpu_ra import _checkout, _moved  # noqa: F401 (importing _checkout is all it takes)
from gpu_ra._api.closed_forms import (
    IdenticalLimits,
    Limit,
    Limits,
    conditional_moment_bound,
    convolution_bound,
    frechet_bounds,
    identical_var_bounds,
    mixing_bound,
    standard_bounds,
    tvar_bounds,
    two_risk_coupling,
    two_risk_var_bounds,
)
from gpu_ra._api.copula import copula_table
from gpu_ra._api.measures import (
    best_distortion,
    best_es,
    best_expectation,
    best_layer,
    best_rvar,
    best_tail_probability,
    best_var,
    min_variance,
    worst_distortion,
    worst_es,
    worst_expectation,
    worst_layer,
    worst_rvar,
    worst_tail_probability,
    worst_var,
)
from gpu_ra._api.reverse import ReverseStress, reverse_stress
from gpu_ra._api.risk_table import RiskTable, risk_table
from gpu_ra._api.sensitivity import Sensitivity, sensitivity
from gpu_ra._api.spread import SpreadReduction, spread_reduction
from gpu_ra._api.verify import Verification, verify
from gpu_ra._batch.job import Job, JobFailure
from gpu_ra._batch.run import run_batch
from gpu_ra._bounds.bound import Bound, Stage
from gpu_ra._bounds.end import ContradictionError
from gpu_ra._engine.host import get_num_threads, set_num_threads
from gpu_ra._engine.selection import BackendError
from gpu_ra._files.losses import Risks, read_losses
from gpu_ra._files.portfolio_file import read_portfolio
from gpu_ra._io.spill import TooLargeError
from gpu_ra._matrix.matrix import QuantileMatrix
from gpu_ra._matrix.rearrange import Rearrangement
from gpu_ra._mixing.ladder import Mixability, check_mixability
from gpu_ra._model.actuarial import compound, exceedance_curve, layer, mixture, spliced
from gpu_ra._model.marginal import Marginal, discrete, negate
from gpu_ra._model.model import Model
from gpu_ra._model.state import States
from gpu_ra._model.states import one_factor_credit, states
from gpu_ra._order.checks import OrderCheck, check_stochastic_order, check_strong_order
from gpu_ra._order.directional import DirectionalSum, directional_sum
from gpu_ra._order.inference import OrderTest, barrett_donald_test, isotonic_estimate
from gpu_ra._order.matching import Transport, directional_coupling, directional_match
from gpu_ra._report.report import report
from gpu_ra._sums.comonotonic import ComonotonicSum, comonotonic_sum
from gpu_ra._sums.convex_minimum import ConvexLowerBound, convex_lower_bound, min_expected_product
from gpu_ra._sums.countermonotonic import CountermonotonicSum, Crossing, countermonotonic_sum
from gpu_ra._sums.decomposition import Decomposition, Term
from gpu_ra._sums.distribution import Distribution
from gpu_ra._sums.independent import IndependentSum, independent_sum
from gpu_ra._targets.rearrange import rearrange
from gpu_ra._version import __version__
from gpu_ra._warnings import ConvergenceWarning, DataWarning

__all__ = [
    "BackendError",
    "Bound",
    "ComonotonicSum",
    "ContradictionError",
    "ConvergenceWarning",
    "ConvexLowerBound",
    "CountermonotonicSum",
    "Crossing",
    "DataWarning",
    "Decomposition",
    "DirectionalSum",
    "Distribution",
    "IdenticalLimits",
    "IndependentSum",
    "Job",
    "JobFailure",
    "Limit",
    "Limits",
    "Marginal",
    "Mixability",
    "Model",
    "OrderCheck",
    "OrderTest",
    "QuantileMatrix",
    "Rearrangement",
    "ReverseStress",
    "RiskTable",
    "Risks",
    "Sensitivity",
    "SpreadReduction",
    "Stage",
    "States",
    "Term",
    "TooLargeError",
    "Transport",
    "Verification",
    "__version__",
    "barrett_donald_test",
    "best_distortion",
    "best_es",
    "best_expectation",
    "best_layer",
    "best_rvar",
    "best_tail_probability",
    "best_var",
    "check_mixability",
    "check_stochastic_order",
    "check_strong_order",
    "comonotonic_sum",
    "compound",
    "conditional_moment_bound",
    "convex_lower_bound",
    "convolution_bound",
    "copula_table",
    "countermonotonic_sum",
    "directional_coupling",
    "directional_match",
    "directional_sum",
    "discrete",
    "exceedance_curve",
    "frechet_bounds",
    "get_num_threads",
    "identical_var_bounds",
    "independent_sum",
    "isotonic_estimate",
    "layer",
    "min_expected_product",
    "min_variance",
    "mixing_bound",
    "mixture",
    "negate",
    "one_factor_credit",
    "read_losses",
    "read_portfolio",
    "rearrange",
    "report",
    "reverse_stress",
    "risk_table",
    "run_batch",
    "sensitivity",
    "set_num_threads",
    "spliced",
    "spread_reduction",
    "standard_bounds",
    "states",
    "tvar_bounds",
    "two_risk_coupling",
    "two_risk_var_bounds",
    "verify",
    "worst_distortion",
    "worst_es",
    "worst_expectation",
    "worst_layer",
    "worst_rvar",
    "worst_tail_probability",
    "worst_var",
]

_moved.register()
