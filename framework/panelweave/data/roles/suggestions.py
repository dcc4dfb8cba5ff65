"""A first look at a table whose roles are not known. Its guesses are shown, never acted on."""

import attrs

from panelweave.core.panel import label_text
from panelweave.data.layouts.detection import TIME_WORDS, timeliness
from panelweave.data.roles.treatment import truth
from panelweave.data.table import Table, fold
from panelweave.data.values.numbers import MISSING, looks_numeric


@attrs.frozen
class ColumnFacts:
    place: int
    name: str
    kind: str
    distinct: int
    blank: int
    examples: list[str]


def describe_columns(table: Table) -> list[ColumnFacts]:
    facts = []
    for place, name in enumerate(table.names):
        column = table.at(place)
        counts = column.astype(str).value_counts(sort=False)
        counts = counts[~counts.index.str.strip().str.lower().isin(MISSING - {"none"})]
        some = counts.index[:200].tolist()
        if not some:
            kind = "empty"
        elif all(truth(cell) is not None for cell in some):
            kind = "yes/no"
        elif sum(map(looks_numeric, some)) > 0.9 * len(some):
            kind = "numbers"
        else:
            kind = "periods" if timeliness(some) == 2 else "text"
        examples = [label_text(cell).strip()[:24] for cell in some[:3]]
        blank = len(column) - int(counts.sum())
        facts.append(ColumnFacts(place, name, kind, len(counts), blank, examples))
    return facts


def likely_roles(table: Table, columns: list[ColumnFacts]) -> dict[str, str]:
    """A column for each role that has a plausible one."""
    named = [column for column in columns if column.name]
    keys = [each for each in named if 1 < each.distinct <= len(table.frame) / 2]
    roles: dict[str, ColumnFacts] = {}
    timely = [each for each in keys if TIME_WORDS.fullmatch(fold(each.name))]
    if timely := timely or [each for each in keys if timeliness(each.examples) == 2]:
        time = roles["time"] = timely[0]
        for each in sorted(keys, key=lambda each: (each.kind != "text", each.distinct)):
            pairs = table.frame.iloc[:100_000, [each.place, time.place]].astype(str)
            if each is not time and pairs.set_axis([0, 1], axis=1).duplicated().mean() < 0.05:
                roles = {"unit": each, "time": time}
                break
    rest = [each for each in named if each not in roles.values()]
    for role, kind in ("outcome", "numbers"), ("treatment", "yes/no"):
        if found := [each for each in rest if each.kind == kind and each.distinct > 1]:
            roles[role] = found[0]
    return {role: column.name for role, column in roles.items()}
