"""Numbers as people write them: 1.234,5 and $1,234.50 and (12) and 4 %."""

import decimal
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
lazy import pyarrow as pa
lazy import pyarrow.compute as pc

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.notes import Note
from panelweave.data.spec import DataConfig
from panelweave.data.table import Series, Table, arrow_text, fold, is_text, stored_type, trim
from panelweave.numerics.arrays import Floats

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)"}
    | {"none", "nil", "missing", "\\n", "?", ".", "..", "...", "\u2026", ":", "(na)", "n.d.", "n/d"}
    | {"-", "--", "---", "\u2013", "\u2014", "not available", "unknown", "(blank)", "k.a."}
)
TRUTH = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "on", "wahr", "vrai", "ja", "oui", "sí"), 1),
    **dict.fromkeys(("0", "false", "f", "no", "n", "off", "falsch", "faux", "nein", "non"), 0),
}
YES_OR_NO = {"true", "false", "yes", "no"}
_SYMBOL = r"(?:[A-Z]{0,2}\$|[¢£¤¥\u20a0-\u20c0]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|kr\.?|zł|Kč|%)"
_WRITTEN_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_SYMBOL})? ?(?P<inner>[-+(]?)"
    rf"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<power>[eE][-+]?[0-9]+)?"
    rf"(?P<minus>-)? ?(?P<after>{_SYMBOL})?(?P<close>\))?"
)
_DIGITS_BY_MARK = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:(?:[{other}' ][0-9]{{2}})*|(?:[{other}' ][0-9]{{3}})*)"
        rf"[{other}' ][0-9]{{3}})(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_PLAIN |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
# Footnote marks after a number or a colon: 21.8 p, 21.8 (e), 21.8*. In 5k the letter is a scale.
_FLAGGED = re.compile(
    r"(?P<number>.*?[0-9%:.])(?![kKmMB]$|bn$)\s*[(\[]?(?P<flag>[|@]?[A-Za-z]{1,3}|[*†‡]{1,3})[)\]]?"
)


type _Refuse = Callable[[int, str], PanelweaveError]


class _WrittenNumber(NamedTuple):
    sign: str
    digits: str
    power: str
    symbol: str  # of a currency, or %
    marks: str  # the decimal marks under which the digits are a number


def _written_number(text: str) -> _WrittenNumber | None:
    """The parts of a number; None if the text is no number under either decimal mark."""
    if not text.isascii():
        text = " ".join(unicodedata.normalize("NFC", text).translate(_PLAIN).split())
    parts = _WRITTEN_NUMBER.fullmatch(text.removeprefix("'")) if len(text) < 400 else None
    if parts is None:
        return None
    bracket = bool(parts["open"]) or parts["inner"] == "("
    minuses = bracket + [parts["sign"], parts["inner"], parts["minus"]].count("-")
    marks = "".join(mark for mark in ".," if _DIGITS_BY_MARK[mark].fullmatch(parts["digits"]))
    if bracket != bool(parts["close"]) or minuses > 1 or not marks:
        return None
    symbol = parts["before"] or parts["after"] or ""
    return _WrittenNumber("-" * minuses, parts["digits"], parts["power"] or "", symbol, marks)


def _marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks of those cells that can be read only one way."""
    numbers = (_written_number(trim(cell)) for cell in cells if isinstance(cell, str))
    return {number.marks for number in numbers if number and len(number.marks) == 1}


def _unflagged(cell: Any) -> tuple[str, str] | None:
    """The number or missing mark, and the footnote flag after it, if a cell is written so."""
    text = trim(cell) if isinstance(cell, str) else ""
    if len(text) > 60 or fold(text) in MISSING or not (match := _FLAGGED.fullmatch(text)):
        return None
    readable = match["number"] in MISSING or _written_number(match["number"])
    return (match["number"], match["flag"]) if readable and not _written_number(text) else None


def looks_numeric(cell: Any) -> bool:
    """Whether a cell holds a number, however it is written, with or without a footnote letter."""
    if isinstance(cell, str):
        return bool(_written_number(re.sub("(?<=[0-9]) [a-z]{1,2}$", "", trim(cell))))
    return isinstance(cell, Real | decimal.Decimal) and cell == cell


def _missing_codes(spec: DataConfig) -> list[float]:
    """Those of `na_values` that are numbers."""
    codes = []
    for label in spec.na_values or ():
        with suppress(ValueError):
            codes.append(float(fold(label)))
    return codes


def widened(column: Series, spec: DataConfig) -> Floats:
    """A numeric column in 64 bits. A code of `na_values` that was rounded to fit is restored."""
    values: Floats = np.asarray(column if column.dtype == float else column.astype(float), float)
    if (kind := stored_type(column)).kind == "f" and kind.itemsize < 8:
        for code in _missing_codes(spec):
            with np.errstate(over="ignore"):
                stored = float(kind.type(code))
            values = np.where(values == stored, code, values) if np.isfinite(stored) else values
    return values


def read_numbers(
    table: Table, name: str, role: str, spec: DataConfig, where: Callable[[int], str]
) -> Floats:
    """One column as finite floats, with NaN for what is missing. `where` names a row."""
    column = table.column(name, role)
    blanks = {fold(label) for label in spec.na_values or ()}

    def refuse(row: int, problem: str) -> PanelweaveError:
        cell = str(column.iloc[row])[:60]
        return PanelweaveError(f"The {role} {name!r} is {cell!r} in {where(row)}, {problem}")

    values: Floats | None
    typed = column.infer_objects() if column.dtype == object else column
    if stored_type(typed).kind in "biuf":
        values = widened(typed, spec)
        for mark, number in (spec.replace or {}).items():
            with suppress(ValueError):
                values = np.where(values == float(mark), number, values)
    elif spec.replace or (values := _cast_whole(column, table, spec, blanks)) is None:
        values = _parse(column, table, spec, blanks, refuse)
    if codes := _missing_codes(spec):
        values = np.where(np.isin(values, codes), np.nan, values)
    if (infinite := np.isinf(values)).any():
        problem = "which is infinite (the log of zero?). Correct it, or leave the cell empty."
        raise refuse(int(infinite.argmax()), problem)
    return values


def _cast_whole(column: Series, table: Table, spec: DataConfig, blanks: set[str]) -> Floats | None:
    """The quick way, for text that is plainly numbers."""
    if not is_text(column):
        return None
    cells = arrow_text(column)
    if blanks:
        listed = pc.is_in(pc.ascii_trim_whitespace(cells), pa.array(list(blanks), cells.type))
        cells = pc.if_else(listed, None, cells)
    shown = _marks_shown(cells[:200].to_pylist())
    mark = spec.decimal or ("," if "," in shown else ".")
    doubtful = not spec.decimal and mark not in shown and table.separator not in (",", None)
    if (doubtful or mark == ",") and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    if mark == ",":
        cells = pc.replace_substring(cells, ",", ".")
    if (values := _as_floats(cells)) is None:
        cells = pc.ascii_trim_whitespace(cells)
        blank = pc.is_in(pc.ascii_lower(cells), pa.array(list(MISSING), cells.type))
        values = _as_floats(pc.if_else(blank, None, cells))
    return values


def _as_floats(cells: Any) -> Floats | None:
    values, start = np.empty(len(cells)), 0
    try:
        for chunk in cells.chunks:
            part = chunk.cast("float64").to_numpy(zero_copy_only=False)
            values[start : (start := start + len(part))] = part
    except ValueError:
        return None
    return values


def _without_marks(
    cells: list[Any], rows: list[int], name: str, table: Table, spec: DataConfig
) -> list[Any]:
    """Distinct cells after `replace` and `flags`. `rows` says how often each one occurs."""
    numbers = {fold(mark): number for mark, number in (spec.replace or {}).items()}
    replaced, flagged, plain = Counter[str](), Counter[str](), []
    for cell, count in zip(cells, rows, strict=True):
        if spec.flags and fold(cell) not in numbers and (split := _unflagged(cell)):
            cell = split[0]
            flagged[split[1]] += count
        if (mark := fold(cell)) in numbers:
            cell = numbers[mark]
            replaced[mark] += count
        plain.append(cell)
    for code, what, tally in (
        ("flags_read", "had footnote flags, which are ignored", flagged),
        ("marks_replaced", "had marks that `replace` turned into numbers", replaced),
    ):
        if tally:
            kinds = listing(f"{mark!r} ({count:,})" for mark, count in tally.most_common())
            text = f"In {name!r}, {counted(tally.total(), 'value')} {what}: {kinds}."
            table.notes.append(Note(code, text))
    return plain


def _parse(
    column: Series,
    table: Table,
    spec: DataConfig,
    blanks: set[str],
    refuse_row: _Refuse,
) -> Floats:
    """The slow way: each distinct cell is read once, with one decimal mark for the column."""
    try:
        codes, distinct = column.factorize()
    except TypeError, NotImplementedError:
        codes, distinct = column.map(str).factorize()
    values, cells, name = np.full(len(distinct) + 1, np.nan), distinct.tolist(), str(column.name)

    def refuse(place: int, problem: str) -> PanelweaveError:
        return refuse_row(int((codes == place).argmax()), problem)

    if spec.flags or spec.replace:
        rows = np.bincount(codes[codes >= 0], minlength=len(cells)).tolist()
        cells = _without_marks(cells, rows, name, table, spec)
    yes_no = len(cells) < 50 and set(map(fold, cells)) - MISSING <= YES_OR_NO
    written: dict[int, _WrittenNumber] = {}
    for place, cell in enumerate(cells):
        if isinstance(cell, Real | decimal.Decimal | np.bool_):
            values[place] = float(decimal.Decimal(cell) if isinstance(cell, int) else cell)
        elif (text := fold(cell)) in MISSING or text in blanks:
            continue
        elif yes_no:
            values[place] = TRUTH[text]
        elif text.lstrip("+-") in ("inf", "infinity", "\u221e"):
            values[place] = np.inf
        elif isinstance(cell, str) and (number := _written_number(trim(cell))):
            written[place] = number
        else:
            flag = "If that is a footnote flag, set `flags = true`. " if _unflagged(cell) else ""
            raise refuse(
                place,
                f"which is not a number. {flag}Correct it, give its number in `replace`, or list "
                "it in `na_values` if it means missing.",
            )

    mark = spec.decimal or _column_mark(written, name, table, refuse)
    plain = str.maketrans(dict.fromkeys(".,' ") | {mark: "."})
    for place, number in written.items():
        if mark not in number.marks:
            advice = "Write all its numbers one way, or set `decimal`."
            raise refuse(place, f"but the column's decimal mark is {mark!r}. {advice}")
        values[place] = float(number.sign + number.digits.translate(plain) + number.power)
    if _common_symbol(written, values, refuse) == "%":
        text = f"{name!r} is read in percentage points: 12% is 12."
        table.notes.append(Note("percentage_points", text))
    by_row: Floats = values[codes]
    return by_row


def _common_symbol(written: dict[int, _WrittenNumber], values: Floats, refuse: _Refuse) -> str:
    """The column's currency or percent sign, if any. A mixture of units is refused."""
    symbols = {place: number.symbol for place, number in written.items() if number.symbol}
    common = next(iter(symbols.values()), "")
    for place, symbol in symbols.items():
        if symbol != common:
            raise refuse(place, f"but other rows are in {common}. Convert them to one unit.")
    if common == "%":
        bare = abs(np.nan_to_num(values))
        bare[list(symbols)] = 0
        if 0 < bare.max() <= 1:
            advice = "Write them all as shares, or all with %."
            raise refuse(int(bare.argmax()), f"but other rows are percentages. {advice}")
    return common


def _column_mark(
    written: dict[int, _WrittenNumber], name: str, table: Table, refuse: _Refuse
) -> str:
    """The decimal mark that most of a column's numbers show."""
    votes = [number.marks for number in written.values()]
    if "." in votes or "," in votes:
        return max(".,", key=votes.count)
    unclear = next((at for at in written if re.search("[.,]", written[at].digits)), None)
    if unclear is None:
        return "."
    if mark := _mark_elsewhere(table, written[unclear].digits, name):
        return mark
    problem = "and nothing shows whether that mark parts decimals or thousands."
    raise refuse(unclear, f'{problem} Set `decimal` to "." or ",".')


def _mark_elsewhere(table: Table, digits: str, name: str) -> str | None:
    """Settle 1,234 or 1.234 by the other columns, or by the file's separator."""
    if "." in digits and table.separator in (",", None):
        return "."
    shown = _marks_shown(table.frame.head(500).to_numpy().ravel())
    if len(shown) == 1:
        return shown.pop()
    if shown or table.separator == ";" or ("," in digits and table.separator != ","):
        return None
    text = f"In {name!r}, {digits} is read as {digits.replace(',', '')}."
    advice = 'Set `decimal` to "," if the file has decimal commas.'
    table.notes.append(Note("decimal_guessed", f"{text} {advice}"))
    return "."
