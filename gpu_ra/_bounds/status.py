"""Why a search went no further. The values are the words that users see."""

from enum import StrEnum

from gpu_ra import _clock


class Status(StrEnum):
    RTOL_MET = "rtol met"
    ATOL_MET = "atol met"
    BY_THEOREM = "rtol met by theorem"
    CLOSED_FORM = "closed form"
    INFINITE = "it is infinite under every dependence"
    FIXED_ROWS = "fixed n_rows"
    QUADRATURE = "closed form, within its quadrature error"
    NO_GAIN = "more rows no longer help"
    NEAR_ZERO = "the value is too near 0 for a relative tolerance"
    DISCRETISED = "a discretised law is known no more closely"
    KNOWN_LIMIT = "no narrower bracket is known for independent blocks"
    TOO_COSTLY = "a finer grid is tried only if rtol is given"
    NO_MEMORY = "rtol needs about {:.2g} rows, which do not fit in memory"
    MAX_SWEEPS = "max_sweeps reached"
    TIME_LIMIT = _clock.TIME_LIMIT
    INTERRUPTED = _clock.INTERRUPTED

    @property
    def claims_success(self) -> bool:
        return self in (Status.RTOL_MET, Status.ATOL_MET, Status.BY_THEOREM, Status.CLOSED_FORM)
