"""Which solver takes which problem. The first route that fits is taken, or else it is refused."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpu_ra._problem.knowledge.aggregates import Extreme, Product
from gpu_ra._problem.knowledge.base import Knowledge, Unknown
from gpu_ra._problem.knowledge.cap import VarianceCap
from gpu_ra._problem.knowledge.doubted import Doubted
from gpu_ra._problem.knowledge.independent import Independent
from gpu_ra._problem.knowledge.ordered import Ordered
from gpu_ra._problem.knowledge.states import InStates
from gpu_ra._problem.measures.base import ConvexMeasure, Measure
from gpu_ra._problem.measures.distortion import Distortion
from gpu_ra._problem.measures.expectation import Expectation
from gpu_ra._problem.measures.layer import Layer
from gpu_ra._problem.measures.probability import TailProbability
from gpu_ra._problem.measures.shortfall import LowerTailMean, Shortfall
from gpu_ra._problem.measures.var import Quantiles, RangeVar, ValueAtRisk
from gpu_ra._problem.measures.variance import Variance
from gpu_ra._reductions.concavity import Concavity
from gpu_ra._reductions.enclosure import Enclosure
from gpu_ra._reductions.logarithms import Logarithms
from gpu_ra._reductions.mixture import Mixture
from gpu_ra._reductions.negation import Negation
from gpu_ra._reductions.relaxation import Relaxation
from gpu_ra._reductions.remainder import Remainder
from gpu_ra._solve.blocks.shortfall import BlocksShortfall
from gpu_ra._solve.blocks.tail import BlocksTail
from gpu_ra._solve.bracket import Bracket, Request
from gpu_ra._solve.capped.measures import CappedProbability, CappedShortfall, CappedVar
from gpu_ra._solve.convex.search import ConvexSearch
from gpu_ra._solve.doubted.measures import DoubtedProbability, DoubtedShortfall, DoubtedVar
from gpu_ra._solve.extremes import ExtremeSearch
from gpu_ra._solve.layer import LayerSearch
from gpu_ra._solve.states.shortfall import StatesShortfall
from gpu_ra._solve.states.var import StatesVar
from gpu_ra._solve.support import SupportSearch, needs_no_grid
from gpu_ra._solve.tail.grid import TailSearch
from gpu_ra._solve.tail.pair import PairSearch
from gpu_ra._solve.tail.probability import ProbabilitySearch
from gpu_ra._solve.tail.theorem import TheoremSearch


class Route(NamedTuple):
    measures: Any  #: a class, or a union of classes
    knowledge: Any
    solver: Callable[[Request], Bracket]
    when: Callable[[Request], bool] | None = None


class _Refusal(ValueError, TypeError):
    """It is both, as some of these were once refused as unknown options."""


def _best(request: Request) -> bool:
    return not request.problem.worst


def _sees_cut(request: Request) -> bool:
    portfolio, measure = request.problem.portfolio, request.problem.measure
    return portfolio.is_cut and measure.remainder(portfolio) is not None


def _slack(request: Request) -> bool:
    return request.problem.knowledge.slack


_Ranks, _Plain, _Binding = (
    ValueAtRisk | TailProbability,
    Unknown | Ordered,
    VarianceCap | InStates | Doubted,
)

ROUTES = (
    Route(Measure, Knowledge, Remainder, _sees_cut),
    Route(_Ranks, Product, Logarithms),
    Route(Quantiles | TailProbability, _Plain, Negation, _best),
    Route(Layer, Unknown, Negation, _best),
    Route(_Ranks, _Binding | Extreme | Independent, Negation, _best),
    Route(
        ValueAtRisk, _Plain, SupportSearch, lambda x: not x.decision and needs_no_grid(x.problem)
    ),
    Route(Expectation, _Plain, Concavity, lambda x: x.problem.measure.is_concave),
    Route(LowerTailMean, _Plain, Negation),
    Route(_Ranks | Shortfall, _Binding, Relaxation, _slack),
    Route(ConvexMeasure, _Plain, Enclosure, lambda x: x.problem.portfolio.enclosed),
    Route(Quantiles, _Plain, PairSearch, lambda x: x.problem.portfolio.n_risks == 2),
    Route(
        Quantiles, Unknown, TailSearch, lambda x: x.on_grid or x.run.settings.steers_rearrangement
    ),
    Route(Quantiles, _Plain, TheoremSearch),
    Route(TailProbability, _Plain, ProbabilitySearch),
    Route(ConvexMeasure, _Plain, ConvexSearch),
    Route(ValueAtRisk, VarianceCap, CappedVar),
    Route(Shortfall, VarianceCap, CappedShortfall),
    Route(TailProbability, VarianceCap, CappedProbability),
    Route(ValueAtRisk, InStates, StatesVar),
    Route(Shortfall, InStates, StatesShortfall),
    Route(TailProbability, InStates, Mixture),
    Route(ValueAtRisk, Doubted, DoubtedVar),
    Route(Shortfall, Doubted, DoubtedShortfall),
    Route(TailProbability, Doubted, DoubtedProbability),
    Route(_Ranks, Extreme, ExtremeSearch),
    Route(Layer, Unknown, LayerSearch),
    Route(_Ranks, Independent, BlocksTail),
    Route(Shortfall, Independent, BlocksShortfall),
)
MEASURES = (
    ValueAtRisk,
    RangeVar,
    Shortfall,
    TailProbability,
    Variance,
    Expectation,
    Distortion,
    Layer,
)
KNOWLEDGE: tuple[type[Knowledge], ...] = (
    Unknown,
    Ordered,
    VarianceCap,
    InStates,
    Doubted,
    Independent,
    Product,
    Extreme,
)
#: The options by which a call states knowledge.
KEYWORDS = tuple(dict.fromkeys(x for kind in KNOWLEDGE for x in kind.keywords if x != "ordered"))


def solver_for(request: Request) -> Bracket:
    measure, knowledge = request.problem.measure, request.problem.knowledge
    require_support(type(measure), type(knowledge))
    fitting = _routes(type(measure), type(knowledge))
    solver = next(x.solver for x in fitting if x.when is None or x.when(request))(request)
    solver.begin()
    return solver


def supports(measure: type[Measure], knowledge: type[Knowledge]) -> bool:
    return any(route.when is None for route in _routes(measure, knowledge))


def require_support(measure: type[Measure], knowledge: type[Knowledge]) -> None:
    if not supports(measure, knowledge):
        *others, last = (other.title for other in MEASURES if supports(other, knowledge))
        raise _Refusal(
            f"{knowledge.title} is for {', '.join(others)} and {last}, not {measure.title}"
        )


def _routes(measure: type[Measure], knowledge: type[Knowledge]) -> list[Route]:
    return [
        route
        for route in ROUTES
        if issubclass(measure, route.measures) and issubclass(knowledge, route.knowledge)
    ]
