"""The titles and captions that parts declare. They are saved, so a loaded result needs no part."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Self

import attrs

from panelweave.diagnostics.interface import Caption, Diagnostic
from panelweave.parts.component import Component


@attrs.frozen
class Headings:
    """Each check's title, each table's caption, and the diagnostic that a table belongs to."""

    titles: dict[str, str]
    captions: dict[str, Caption]
    owners: dict[str, str]

    @classmethod
    def of(cls, diagnostics: Sequence[type[Diagnostic]], others: Iterable[Component] = ()) -> Self:
        """Of two claims to a table, the first holds, and `others` come before the diagnostics."""
        claims = [(name, part) for part in reversed(diagnostics) for name in part.captions]
        own = {
            name: text for part in others for name, text in getattr(part, "captions", {}).items()
        }
        return cls(
            {part.name: part.title for part in diagnostics if part.title},
            {name: part.captions[name] for name, part in claims} | own,
            {name: part.name for name, part in claims if name not in own},
        )

    def stored(self, names: Collection[str]) -> dict[str, dict[str, Any]]:
        """The headings of some checks and tables, as plain data."""
        return {
            key: {name: entry for name, entry in entries.items() if name in names}
            for key, entries in attrs.asdict(self).items()
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Mapping[str, Any]]) -> Self:
        captions = {name: Caption(**caption) for name, caption in stored["captions"].items()}
        return cls(dict(stored["titles"]), captions, dict(stored["owners"]))
