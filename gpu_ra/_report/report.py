"""``report``: the public call, and what it says of itself so that it can be repeated."""

import datetime
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_ra import _clock
from gpu_ra._api.risk_table import MEASURES
from gpu_ra._checks import check_choice, check_level, check_number
from gpu_ra._io import export
from gpu_ra._io.atomic import replacing
from gpu_ra._model.model import book_of
from gpu_ra._options import Options, Settings
from gpu_ra._report import words
from gpu_ra._report.analysis import Analysis
from gpu_ra._report.page import page
from gpu_ra._types import Marginals, PathLike
from gpu_ra._version import __version__
from gpu_ra._warnings import collecting, warn_caller


class Page(str):
    """A report's HTML, which also has its figures."""

    _figures: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """Plain data: all that the page shows, unrounded."""
        return self._figures

    def to_json(self, path: PathLike | None = None) -> str:
        """``to_dict`` as JSON text, which is also written to ``path`` if one is given."""
        return export.write_json(path, {"format_version": export.JSON_VERSION} | self._figures)


def report(
    marginals: Marginals,
    level: float,
    path: PathLike | None = None,
    *,
    measure: str = "var",
    correlation: ArrayLike | None = None,
    df: float = 4,
    capital: float | None = None,
    title: str | None = None,
    currency: str | None = None,
    data_name: str | None = None,
    **options: Unpack[Options],
) -> Page:
    """One self-contained page: the model's figure, others beside it, and the proven bounds.

    Parameters
    ----------
    marginals : table, 2-D array, sequence, mapping or states
        A table's rows are the model. For laws, the Gaussian copula is, if there is a correlation.
        For states, it is independence within each.
    level : float
    path : path, optional
        Where to write the page.
    measure : {"var", "es"}
    correlation : array_like or float, optional
        Adds the variance-covariance, Gaussian copula and t copula figures. It is that of the
        columns, or a matrix for the groups.
    df : float, default 4
        Of the t copula.
    capital : float, optional
        The page says whether it survives.
    title, currency, data_name : str, optional
        For the page's heading. The currency is any unit, such as "EUR m".
    **options
        As for ``worst_var``, with ``groups``. The limits hold for the whole report.

    Returns
    -------
    str
        The page, as HTML. Its ``to_dict()`` and ``to_json(path)`` give the figures.

    Examples
    --------
    >>> from scipy import stats
    >>> "Worst case" in report({"fire": stats.lomax(3), "flood": stats.expon()}, 0.99)
    True
    """
    asked = {"measure": measure, "correlation": correlation, "df": df, "capital": capital}
    heading = {"title": title, "currency": currency, "data_name": data_name}
    return write(marginals, level, path, asked, heading, options)


def write(
    marginals: Any,
    level: float,
    path: PathLike | None,
    asked: dict[str, Any],
    heading: dict[str, Any],
    options: Any,
) -> Page:
    """The heading may have a ``call``, in place of the one that is worked out for Python."""
    level, name = check_level(level), MEASURES[check_choice(asked["measure"], "measure", MEASURES)]
    if asked["capital"] is not None:
        asked = asked | {"capital": check_number(asked["capital"], "capital")}
    settings = Settings.of(options, Options.__optional_keys__)
    with _clock.limited(settings.time_limit), collecting(silent=True) as caught:
        book = book_of(marginals)
        analysis = Analysis(book, level, asked["measure"], options, settings)
        found = analysis.run(asked["correlation"], asked["df"], asked["capital"])
    warned = words.warnings(dict.fromkeys(book.source.warnings, UserWarning) | caught, analysis)
    for message, category in warned.items():
        warn_caller(message, category)
    call = heading.get("call") or _call(
        level, asked | heading, dict(options), settings, book.source.gains
    )
    figures = {
        "title": heading["title"] or f"{name} at {words.percent(level)}: what dependence can do",
        "date": datetime.date.today().isoformat(),
        "currency": heading["currency"],
        "data": {
            "name": heading["data_name"],
            "risks": book.n_risks,
            "rows": book.n_rows,
            "sha256": book.digest(),
            "gains": book.source.gains,
        },
        "version": __version__,
        "call": call,
        "measure": name,
        "level": level,
    } | found
    figures |= {"conclusion": words.conclusion(figures), "warnings": list(warned)}
    (result := Page(page(figures)))._figures = figures
    if path is not None:
        with replacing(path) as file:
            file.write(result.encode())
    return result


def _call(
    level: float, given: dict[str, Any], options: dict[str, Any], settings: Settings, gains: bool
) -> str:
    """A matrix is too large for it, and is in the JSON."""
    limit = {"time_limit": settings.time_limit}
    groups = options.get("groups")
    groups = groups and {name: np.array([*own], object).tolist() for name, own in groups.items()}
    texts = ["gpu_ra.Model(data, gains=True)" if gains else "data", repr(level)]
    for name, value in (given | {"groups": groups} | settings.decisive() | limit).items():
        if name == "correlation" and not (value is None or np.isscalar(value)):
            texts.append("correlation=correlation")
        elif value is not None and (name != "df" or given["correlation"] is not None):
            texts.append(f"{name}={value.item() if isinstance(value, np.generic) else value!r}")
    return f"gpu_ra.report({', '.join(texts)})"
