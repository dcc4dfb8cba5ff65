"""Workbooks with hidden sheets, merged cells and stray cells."""

import zipfile

import openpyxl

_SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text", "style")
)
_HIDDEN = (
    '<office:automatic-styles><style:style style:name="hidden" style:family="table">'
    '<style:table-properties table:display="false"/></style:style></office:automatic-styles>'
)


def rows_of(frame):
    return [frame.columns.tolist(), *frame.to_numpy(object).tolist()]


def xlsx(path, sheets, hidden=(), stray=(), merged=0):
    """`stray` sheets get a cell a million rows down. The first column merges `merged` rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows_of(frame):
            sheet.append(row)
        for top in range(2, len(frame) + 2, merged) if merged else ():
            sheet.merge_cells(f"A{top}:A{top + merged - 1}")
        if title in stray:
            sheet.cell(1_000_000, 1000, "x")
    book.active = len(sheets) - 1
    book.save(path)
    return path


def _cell(value, more=""):
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    text = f"<text:p>{value}</text:p>"
    return f"<table:table-cell office:value-type={kind}{more}>{text}</table:table-cell>"


def _row(cells, times=1):
    return f'<table:table-row table:number-rows-repeated="{times}">{cells}</table:table-row>'


def ods(path, sheets, hidden=(), stray=(), merged=0):
    """As `xlsx`."""
    tables = ""
    for title, frame in sheets.items():
        rows = ""
        for at, (first, *rest) in enumerate(rows_of(frame)):
            lead = _cell(first, f' table:number-rows-spanned="{merged}"' * bool(merged and at))
            covered = merged and at and (at - 1) % merged
            rows += _row(
                ("<table:covered-table-cell/>" if covered else lead) + "".join(map(_cell, rest))
            )
        gap = '<table:table-cell table:number-columns-repeated="999"/>'
        rows += _row(gap, 999_999 - len(frame) - 1) + _row(gap + _cell("x") * (title in stray))
        style = ' table:style-name="hidden"' * (title in hidden)
        tables += f'<table:table table:name="{title}"{style}>{rows}</table:table>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {_SPACES}>{_HIDDEN}<office:body><office:spreadsheet>"
            f"{tables}</office:spreadsheet></office:body></office:document-content>",
        )
    return path
