"""Whether a table is long or wide, and which way its periods run."""

import re
from collections.abc import Sequence
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.data.calendars.months import MONTHS
from panelweave.data.calendars.periods import shape
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table, fold
from panelweave.data.values.numbers import looks_numeric

TIME_WORDS = re.compile(r"(year|yr|date|time|period|quarter|month|week|day|wave|t|jahr|datum)s?")


def key_column(table: Table, name: str | None) -> int:
    """The column that labels the rows: as named, or the first that is no row count or period."""
    if name and (places := table.matches(name)):
        return places[0]
    names = table.names
    if timeliness(names) == 2:
        start = next((at for at, own in enumerate(names) if not timeliness([own])), 0)
    else:
        start = next((at for at, own in enumerate(names) if _names_time(own)), 0)
    first = [fold(cell) for cell in table.at(0).head(3)]
    counts = names[0] in ("", "Unnamed: 0") and first in (["0", "1", "2"], ["1", "2", "3"])
    return start or int(counts and len(names) > 1 and not looks_numeric(table.at(1).iloc[0]))


def _names_time(name: str) -> bool:
    return bool(TIME_WORDS.fullmatch(fold(name))) and len(name) > 1


def timeliness(labels: Sequence[Any]) -> int:
    """2 if most labels are years or dates, 1 if most hold a number, else 0."""
    texts = [fold(label) for label in labels[:200]]
    dated = r"(?<![0-9.])(1[6-9]|2[01])[0-9]{2}([01][0-9]([0-3][0-9])?)?(?![0-9])"
    scores = sorted(
        2
        if re.search(dated, text) or shape(text) == "date" or re.split("[- .]", text)[0] in MONTHS
        else int(bool(re.search("[0-9]", text)))
        for text in texts
    )
    return scores[len(scores) // 2] if scores else 0


def detect_layout(table: Table, spec: DataConfig) -> str:
    """`long`, `periods_across` or `periods_down`."""
    if spec.layout not in ("auto", "wide"):
        return spec.layout
    unit, time = (any(map(table.matches, spec.columns(role))) for role in ("unit", "time"))
    auto = spec.layout == "auto"
    if auto and ((unit and time) or any(map(table.matches, spec.columns("outcome")))):
        return "long"
    key = key_column(table, spec.unit if unit else spec.column("time"))
    labels = [fold(cell) for cell in table.at(key).head(2000)]
    others = [name for place, name in enumerate(table.names) if place != key]
    down, across = timeliness(labels), timeliness(others)
    # Labels repeat in a long table, but also in a wide one that stacks several series.
    repeated = len(set(labels)) < 0.75 * len(labels) and (across < 2 or len(others) < 4)
    if auto and (repeated or len(others) < 2 or any(map(_names_time, others))):
        return "long"
    if {down, across} == {0, 2}:
        return "periods_down" if down else "periods_across"
    if time or (not unit and TIME_WORDS.fullmatch(fold(table.names[key]))):
        return "periods_down"
    if (unit and (across or not auto)) or across > down:
        return "periods_across"
    if down > across and not unit and (down == 2 or not auto):
        return "periods_down"
    if auto:
        return "long"
    raise PanelweaveError(
        "It is unclear whether the periods run across or down. Set `layout` to periods_across or "
        "periods_down."
    )
