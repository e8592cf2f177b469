"""Which of a coupling's rows make up a VaR, and each risk's share of them."""

import numpy as np

from gpu_ra._types import Floats, Mask

_BAND = (1e-3, 1e-2)  # rows bind within the bracket's width, kept to these shares of the VaR
#: A model's own VaR is shared out over this many ranks on each side of it, or half of its tail if
#: that is fewer. More would be steadier, and would stand less for the VaR itself.
_RANKS = 1000


def near(totals: Floats, edge: float, width: float) -> Mask:
    band = np.clip(width, *np.multiply(_BAND, abs(edge)))
    return np.asarray(abs(totals - edge) <= band)


def ranks_around(totals: Floats, edge: float, repeats: int = 1) -> Mask:
    """A window of ranks around a total, of a table that stands ``repeats`` times over."""
    ranked = np.sort(totals)
    first, stop = (int(np.searchsorted(ranked, edge, side)) for side in ("left", "right"))
    half = min(_RANKS * repeats, first // 2, (ranked.size - stop) // 2)
    half = max(half - (stop - first) // 2, 0)
    return np.asarray((ranked[first - half] <= totals) & (totals <= ranked[stop - 1 + half]))


def of_model(totals: Floats, measure: str, level: float) -> Floats:
    """The weight of each row of a model in its own VaR or ES."""
    edge = float(np.quantile(totals, level, method="inverted_cdf"))
    if measure == "var":
        return np.asarray(ranks_around(totals, edge), dtype=np.float64)
    left = (1 - level) * totals.size - np.count_nonzero(above := totals > edge)
    return np.asarray(above + (tied := totals == edge) * max(left, 0) / np.count_nonzero(tied))


def standard_errors(rows: Floats) -> Floats:
    """Of each column's share of the total, if the rows are independent draws. NaN for one row."""
    rows = rows / (abs(rows).max() or 1.0)
    totals = rows.sum(axis=1)
    residuals = rows - np.outer(totals, rows.sum(axis=0) / totals.sum())
    with np.errstate(all="ignore"):
        return np.asarray(
            np.sqrt((residuals**2).mean(axis=0) / (len(rows) - 1)) / abs(totals.mean())
        )
