"""Month names and two-digit years."""

import re
from collections.abc import Sequence

_LANGUAGES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_SPELLINGS = [
    [name[:size] for name in language.split()] for language in _LANGUAGES for size in (None, 3, 4)
]
MONTHS = {name: at + 1 for names in _SPELLINGS for at, name in enumerate(names) if name != "jui"}
MONTHS |= {"mrz": 3, "mrt": 3}
WORD = re.compile(r"[^\W\d_]+")


def month_names(seen: Sequence[str]) -> tuple[str, ...]:
    """All twelve names in the language, length and case of those seen."""
    words = {word.casefold() for word in seen}
    names = max(_SPELLINGS, key=lambda names: len(words & set(names)))
    case = str.upper if seen[0].isupper() else str.lower if seen[0].islower() else str.title
    typed = {MONTHS[word.casefold()]: word for word in seen}
    return tuple(typed.get(at + 1, case(name)) for at, name in enumerate(names))


def full_years(years: Sequence[int]) -> dict[int, int]:
    """Two-digit years in the shortest span that holds them all, ending by 2049."""
    ring = sorted(set(years))
    last = max(range(len(ring)), key=lambda at: (ring[(at + 1) % len(ring)] - ring[at] - 1) % 100)
    end = ring[last] + (2000 if ring[last] < 50 else 1900)
    return {year: end - (end - year) % 100 for year in ring}
