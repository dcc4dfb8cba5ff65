"""How far each sheet of a workbook reaches, found before the workbook reader sees it.

That reader allocates the whole rectangle up to the farthest cell, however empty it is.
"""

import io
import re
import struct
import zipfile
from typing import IO
from xml.parsers import expat

import attrs

type Merge = tuple[tuple[int, int], tuple[int, int]]

# A cell that is only formatted is written <c .../> or <c ...></c>, and takes no memory.
_CELL = re.compile(rb"""r=["']([A-Z]{1,3})([0-9]+)["'][^>/]*>(?!\s*</)""")
_VALUE = re.compile(rb"[<:](v|is|f)[\s>/]")
_ROW = re.compile(rb"""[<:]row\s(?:[^>]*?\s)?r=["']([0-9]+)["'][^>/]*>""")
_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00.{4}(...\x00)..(.[\x00\x01])\x00\x00", re.DOTALL)
_END_OF_SHEET = b"\x0a\x00"


@attrs.define
class Extent:
    """The farthest row and column with a value, how many cells have one, and merged ranges."""

    rows: int = 0
    columns: int = 0
    filled: int = 0
    merges: list[Merge] = attrs.field(factory=list)

    def add(self, row: int, column: int, count: int = 1) -> None:
        self.rows, self.columns = max(self.rows, row), max(self.columns, column)
        self.filled += count

    def exceeds(self, max_cells: int) -> bool:
        """A cell takes five times the memory of a number. A nearly empty sheet gets a tenth."""
        area = self.rows * self.columns
        return (50 if area > 100 * self.filled else 5) * area > max_cells

    def __str__(self) -> str:
        letters, column = "", self.columns
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(65 + letter) + letters
        return f"row {self.rows:,} and column {letters}"


def excel_extent(stream: IO[bytes]) -> Extent:
    """Of one sheet of an .xlsx file."""
    extent, rest = Extent(), b""
    while text := rest + (piece := stream.read(2**22)):
        # What follows the last whole row, or failing that the last whole tag, waits for more.
        end = text.rfind(b"row>") + 1 or text.rfind(b"<")
        text, rest = (text[:end], text[end:]) if piece and end > 0 else (text, b"")
        if cells := _CELL.findall(text):
            letters = max({letters for letters, _ in cells}, key=lambda name: (len(name), name))
            column = sum(26**at * (letter - 64) for at, letter in enumerate(reversed(letters)))
            extent.add(max(map(int, {row for _, row in cells})), column, len(cells))
        elif _VALUE.search(text):  # cells may leave out their addresses, and rows their numbers
            counts = [len(re.findall(rb"[<:]c[\s>/]", row)) for row in text.split(b"row>")]
            last = max([extent.rows + text.count(b"row>"), *map(int, _ROW.findall(text))])
            extent.add(last if any(counts) else 0, max(counts), sum(counts))
    return extent


def binary_extent(stream: IO[bytes]) -> Extent:
    """Of one sheet of an .xlsb file: records of a kind, a size and a body."""

    def number() -> int:
        value = 0
        for shift in range(0, 28, 7):
            if not (byte := stream.read(1)):
                return -1
            value |= (byte[0] & 127) << shift
            if byte[0] < 128:
                break
        return value

    extent, row = Extent(), 0
    while (kind := number()) >= 0:
        place = int.from_bytes(stream.read(max(number(), 0))[:4], "little") + 1
        if kind == 0:
            row = place
        elif 2 <= kind <= 11:
            extent.add(row, place)
    return extent


def measured_legacy(raw: bytes, max_cells: int) -> tuple[bytes, dict[str, Extent]]:
    """An .xls file whose oversized sheets end where they declare their size, and those sizes."""
    extents = {}

    def checked(match: re.Match[bytes]) -> bytes:
        rows, columns = struct.unpack("<IH", match[1] + match[2])
        extents[f"/{match.start()}"] = extent = Extent(rows, columns, len(raw) // 6)
        return _END_OF_SHEET + match[0][2:] if extent.exceeds(max_cells) else match[0]

    return _DIMENSIONS.sub(checked, raw), extents


class OpenDocumentScan:
    """The extent of each sheet of an .ods file, and the bytes of `content.xml` that hold it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.extents: dict[str, Extent] = {}
        self.spans: dict[str, slice] = {}
        self._title, self._extent, self._start = "", Extent(), 0
        self._top = self._height = self._column = 0
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._open
        self._parser.EndElementHandler = self._close
        self._parser.ParseFile(stream)

    def _open(self, tag: str, keys: dict[str, str]) -> None:
        if tag in ("table:table-cell", "table:covered-table-cell"):
            left, width = self._column, int(keys.get("table:number-columns-repeated", 1))
            self._column += width
            if "office:value-type" in keys or "table:formula" in keys:
                self._extent.add(self._top + self._height, self._column, width * self._height)
            if (down := int(keys.get("table:number-rows-spanned", 1))) > 1:
                right = left + int(keys.get("table:number-columns-spanned", 1)) - 1
                self._extent.merges.append(((self._top, left), (self._top + down - 1, right)))
        elif tag == "table:table-row":
            self._top, self._column = self._top + self._height, 0
            self._height = int(keys.get("table:number-rows-repeated", 1))
        elif tag == "table:table":
            self._title, self._start = keys.get("table:name", ""), self._parser.CurrentByteIndex
            self._extent = self.extents[self._title] = Extent()
            self._top = self._height = 0

    def _close(self, tag: str) -> None:
        if tag == "table:table":
            self.spans[self._title] = slice(self._start, self._parser.CurrentByteIndex)


def _emptied(content: bytes, spans: list[slice]) -> bytes:
    for span in reversed(spans):
        opened = re.compile(rb"""(?:[^>"']|"[^"]*"|'[^']*')*>""").match(content, span.start)
        content = content[: opened.end() if opened else span.start] + content[span.stop :]
    return content


def measured(raw: bytes, max_cells: int) -> tuple[bytes, dict[str, Extent]]:
    """A zipped workbook without the cells of its oversized sheets, and each sheet's extent.

    Extents go by the sheet's title in OpenDocument, and by the name of its part in Excel.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.namelist()
        document = OpenDocumentScan(archive.open("content.xml")) if "content.xml" in parts else None
        extents = document.extents if document else {}
        for part in parts:
            if match := re.search(r"worksheets/[^/]+\.(xml|bin)$", part, re.IGNORECASE):
                measure = binary_extent if match[1] == "bin" else excel_extent
                extents[part] = measure(archive.open(part))
        large = [key for key, extent in extents.items() if extent.exceeds(max_cells)]
        if not large:
            return raw, extents
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as smaller:
            for part in parts:
                if document and part == "content.xml":
                    spans = [document.spans[title] for title in large]
                    smaller.writestr(part, _emptied(archive.read(part), spans))
                elif document or part not in large:
                    smaller.writestr(part, archive.read(part))
        return copy.getvalue(), extents
