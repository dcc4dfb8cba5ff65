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
from panelweave.report.plot_interface import AnyResult, Plot

LITERAL_TEXT: dict[Any, bool] = {"text.usetex": False, "text.parse_math": True}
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
    first_estimand = Plot.estimands(result)[0]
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
    taken = [shown for part, shown in offered if shown is not None and not part.fallback]
    return [part for part, shown in offered if not (part.fallback and shown in taken)]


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
    with mpl.rc_context(LITERAL_TEXT):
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
