"""Bytes to UTF-8, whatever encoding they were saved in."""

import codecs
import json
import re
import unicodedata

lazy from charset_normalizer import from_bytes

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note

_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp850 mac_roman cp932 gb18030 big5 cp949"
_FOREIGN = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*")


def to_utf8(raw: bytes, encoding: str | None, name: str, notes: list[str]) -> bytes:
    """UTF-8 with no byte-order mark. A guessed code page is reported in `notes`."""
    encoding = encoding or _wide_unicode(raw)
    if encoding is None:
        if raw.isascii() or _decodes(raw, "utf-8"):
            return raw.removeprefix(codecs.BOM_UTF8)
        start = max(next(re.finditer(rb"[\x80-\xff]", raw)).start() - 20, 0)
        words = list(dict.fromkeys(_FOREIGN.findall(raw, start, start + 4_000_000)))
        if 2 * sum(_decodes(word, "utf-8") for word in words) >= len(words):
            # Mostly UTF-8 with a stray byte, which a code page would garble everywhere.
            return to_utf8(raw, "utf-8", name, notes)
        encoding = _code_page(words[:2000])
        example = words[0].decode(encoding, "replace")[:40]
        text = f"{name} is not UTF-8 and was read as {encoding}, which gives {example!r}."
        notes.append(Note("encoding_guessed", f"{text} Set `encoding` if that is wrong."))
    try:
        return raw.decode(encoding).removeprefix("\ufeff").encode()
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise PanelweaveError(
            f"Line {line:,} of {name} is not {encoding} text. Save the file as UTF-8, or name its "
            "`encoding`."
        ) from None
    except LookupError, ValueError:
        raise PanelweaveError(
            f"encoding: {encoding!r} is not known. Use a name such as utf-8, utf-16 or cp1252."
        ) from None


def _wide_unicode(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the places of the zero bytes show it."""
    if (encoding := json.detect_encoding(raw)) in ("utf-16", "utf-32"):
        return encoding
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > max(min(len(raw), 2000) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _western(word: bytes) -> bool:
    """Whether a word is plausible in cp1252, which statistics cannot tell from a few names."""
    if not _decodes(word, "cp1252"):
        return False
    text = word.decode("cp1252")
    inner = [letter for letter in text[1:-1] if letter not in "\u2019\u2013\u2014\xa0"]
    return (
        not re.search(r"[^\x00-\x7f]{4}|[a-z][À-ÞŠŽŸ]", text)
        and all(unicodedata.category(letter) in ("Ll", "Lu") for letter in inner)
        and not re.search("[\u2020\u2021\u02c6\u02dc\u201a\u0192]", text)
    )


def _code_page(words: list[bytes]) -> str:
    if all(map(_western, words)):
        return "cp1252"
    best = from_bytes(b" ".join(words), cp_isolation=["cp1252", *_CODE_PAGES.split()]).best()
    return best.encoding if best else "latin-1"
