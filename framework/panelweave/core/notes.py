"""Warnings that programs can tell apart without reading their words."""

from typing import Self

UNCODED = "other"


class Note(str):
    """A warning: an ordinary string with a `code` that stays the same when the wording changes.

    Parameters
    ----------
    code
        The kind of warning, in lower case with underscores.
    text
        What happened and what to do about it, in whole sentences.

    Examples
    --------
    >>> note = Note("holes_filled", "Filled 3 missing cells.")
    >>> note.code, note == "Filled 3 missing cells."
    ('holes_filled', True)
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @classmethod
    def of(cls, warning: str, text: str | None = None) -> Self:
        """Any warning as a Note, optionally reworded. A plain string gets the code "other"."""
        return cls(getattr(warning, "code", UNCODED), warning if text is None else text)
