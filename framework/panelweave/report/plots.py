"""Chooses among the registered plots for a result, and has them draw."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.notes import Note
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry
from panelweave.report.canvas import Canvas
from panelweave.report.estimands import EstimandView
from panelweave.report.plot_interface import AnyResult, Plot
from panelweave.report.side_by_side import Results, titled_results

_LITERAL_TEXT: dict[Any, bool] = {"text.usetex": False, "text.parse_math": True}
"""The settings for which `plain_label` escapes its text."""


@contextmanager
def recording_failure(part: Plot | type[Plot], failures: list[str]) -> Iterator[None]:
    """Turn any error of a plot into a warning, so that it does not take the others with it."""
    try:
        yield
    except Exception as error:
        provider = registry.provider(part if isinstance(part, type) else type(part))
        text = f"The plot {part.name!r} from {provider} failed and is left out."
        failures.append(Note("plot_failed", f"{text} {type(error).__name__}: {error}"))


def applicable(result: AnyResult, failures: list[str]) -> list[Plot]:
    """The plots that apply to a result with their default options, the default figure first."""
    ranked: list[tuple[bool, int, Plot]] = []
    first_estimand = EstimandView.all(result)[0]
    for part in registry.of("plot").values():
        with recording_failure(part, failures):
            if not needs_options(part) and (candidate := part()).applies(result):
                leads = candidate.leads and candidate.shows(result) == first_estimand
                ranked.append((not leads, int(candidate.order), candidate))
    return [candidate for *_, candidate in sorted(ranked, key=lambda entry: entry[:2])]


def kinds(result: AnyResult) -> list[str]:
    """The names of the plots that apply to a result, the default figure first."""
    return [candidate.name for candidate in applicable(result, [])]


def for_report(result: AnyResult, failures: list[str]) -> list[Plot]:
    """The plots of a result's report, in order."""
    offered = []
    for candidate in applicable(result, failures):
        with recording_failure(candidate, failures):
            offered += [(part, part.shows(result)) for part in candidate.for_report(result)]
    taken = [shown.options for part, shown in offered if shown and not part.fallback]
    return [
        part for part, shown in offered if not (part.fallback and shown and shown.options in taken)
    ]


def chosen(result: AnyResult, kind: str | Plot | None, options: Mapping[str, Any]) -> Plot:
    """The plot that a user asked for, refused if the result lacks what it needs."""
    if isinstance(kind, Plot):
        part = type(kind)(**{**kind.model_dump(exclude_unset=True), **options}) if options else kind
    else:
        kind = kinds(result)[0] if kind is None else kind
        if kind not in [
            entry.part.name for entry in registry.entries() if entry.part.kind == "plot"
        ]:
            hints = [suggest(kind, kinds(result)), *registry.problems()]
            raise PanelweaveError(f"There is no plot {kind!r}. {' '.join(hints)}")
        part = registry.find("plot", kind)(**options)
    if not part.applies(result):
        raise PanelweaveError(
            f"The plot {part.name!r} needs {part.requires}. For this result choose from: "
            f"{', '.join(kinds(result))}."
        )
    return part


def checked_rows(part: Plot, result: AnyResult) -> pd.DataFrame:
    if not isinstance(rows := part.rows(result), pd.DataFrame):
        raise part.fault(f"a {type(rows).__name__} from `rows`, and not a DataFrame")
    return rows


def drawn(
    part: Plot, result: AnyResult, rows: pd.DataFrame, canvas: Canvas, heading: str = ""
) -> Figure:
    """The finished figure, titled with the heading and with the rows' note."""
    with mpl.rc_context(_LITERAL_TEXT):
        part.draw(result, rows, canvas)
        return canvas.finish(": ".join(filter(None, [heading, rows.attrs.get("note")])))


def plot_data(result: AnyResult, kind: str | Plot | None = None, **options: Any) -> pd.DataFrame:
    """The rows that `plot` draws."""
    return checked_rows(chosen(result, kind, options), result)


def plot(
    result: AnyResult,
    kind: str | Plot | None = None,
    *,
    width: float | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """One figure, laid out for a `width` in inches, or drawn in the axes `ax`."""
    canvas, part = Canvas(width, ax), chosen(result, kind, options)
    return drawn(part, result, checked_rows(part, result), canvas, part.heading(result))


def overlay(
    results: Results,
    kind: str | Plot | None = None,
    *,
    width: float | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """Draw several fits in one plot, each in its own colour.

    Parameters
    ----------
    results
        A mapping of titles to results, or a list of results to be titled by their methods.
    kind
        "event", "paths", "estimates", or a plugin's plot that has an `overlay`. By default the
        first of these that applies.
    width, ax
        The new figure's width in inches, or matplotlib axes to draw in.
    options
        The plot's options, as for `Result.plot`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import panelweave as pw
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> fits = [pw.fit(pw.demo_data(), **roles, method=m, variance="none") for m in ("did", "sc")]
    >>> sorted(text.get_text() for text in overlay(fits, "paths").legends[0].texts)
    ['did', 'observed', 'sc', 'treatment starts']
    """
    titled, canvas = titled_results(results, "An overlay"), Canvas(width, ax)
    able = [name for name, part in registry.of("plot").items() if part.overlay is not Plot.overlay]
    if kind is None:
        kind = next(name for name in kinds(next(iter(titled.values()))) if name in able)
    if (type(kind).overlay is Plot.overlay) if isinstance(kind, Plot) else kind not in able:
        name = kind.name if isinstance(kind, Plot) else kind
        raise PanelweaveError(f"No overlay is drawn for {name!r}. {suggest(name, able)}")
    for title, result in titled.items():
        try:
            part = chosen(result, kind, options)
        except PanelweaveError as error:
            raise PanelweaveError(f"{title}: {error}") from None
    with mpl.rc_context(_LITERAL_TEXT):
        note = part.overlay(titled, canvas)
        return canvas.finish(": ".join(filter(None, [part.title, note])))
