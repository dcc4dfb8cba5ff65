"""What an estimand declares so that tables, sentences and plots can show it."""

from typing import Literal

import attrs

Layout = Literal["list", "event_time", "calendar", "cohort_period", "unit_arm", "unit_arm_time"]


@attrs.frozen(kw_only=True)
class Presentation:
    """An estimand's title and units. A result records them, so views need no plugin.

    In the texts, `{outcome}`, `{unit}` and `{time}` stand for the data's column names, `{what}`
    for "effect" or the outcome that `of` asks for, and any other `{name}` for that option.

    Parameters
    ----------
    title
        The heading of its table; by default the estimand's name.
    units
        "effect": a mean effect on the fitted scale, which is shown in percent if that is a log.
        "fitted": on the fitted scale, and shown as it is. "outcome": in the user's units.
        "total": a sum in those units, or in a rate's numerator. "percent": in percent.
        "other": whatever `measure` says.
    measure
        What the numbers are, for an axis; by default the effect on the outcome, or its level.
    is_level
        Whether the rows are outcomes and not effects, so that zero means nothing special.
    layout
        What the rows run over, which decides the plot.
    group
        The heading of the column `group`.
    note
        A sentence to print with every table and plot.
    headline
        The line of the summary's first table that it fills: "att", "percent" or "total".
    subject
        For rows by unit and arm: the words that lead up to their means in the summary.

    Examples
    --------
    >>> Presentation(title="{what} by {unit}", units="effect").layout
    'list'
    """

    title: str = ""
    units: Literal["effect", "fitted", "outcome", "total", "percent", "other"] = "other"
    measure: str = ""
    is_level: bool = False
    layout: Layout = "list"
    group: str = "group"
    note: str = ""
    headline: str = ""
    subject: str = ""
