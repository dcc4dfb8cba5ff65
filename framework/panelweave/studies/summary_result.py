"""The views that a study, a comparison and a plan all have: text, JSON, a page and a folder."""

import json
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import printable
from panelweave.data.writing import Place, check_folder, csv_text, write_atomically, write_folder
from panelweave.report.columns import plain_value
from panelweave.report.markup import latex, markdown
from panelweave.report.storage import records
from panelweave.report.text import readable, text_table
from panelweave.studies import store
from panelweave.studies.runner import Cell

if TYPE_CHECKING:
    from panelweave.report.page import Section

FORMAT = 1
_SHARED_FILES = ("summary.csv", "summary.md", "summary.tex", "summary.json", "report.html")


class SummaryResult(ABC):
    """A `summary` table, with its `warnings` and the `config` that gives it again."""

    title: ClassVar[str]
    _own_files: ClassVar[tuple[str, ...]] = ()
    """The names that `_files` gives."""

    def __init__(
        self,
        summary: pd.DataFrame,
        warnings: list[str],
        config: dict[str, Any],
        cells: Sequence[Cell],
        inputs: Sequence[str] = (),
    ) -> None:
        self.summary, self.warnings, self.config = summary, list(dict.fromkeys(warnings)), config
        self._cells, self._inputs = cells, inputs

    @abstractmethod
    def finding(self) -> str:
        """The outcome in a sentence or two."""

    def text(self) -> str:
        """The terminal view."""
        finding, legend = (
            textwrap.fill(printable(text), 100) for text in (self.finding(), self._legend())
        )
        return "\n\n".join([finding, text_table(self._shown(timed=True)), legend])

    def __repr__(self) -> str:
        return self.text()

    def to_json(self) -> dict[str, Any]:
        """The object that `--format json` prints."""
        tables = {"summary": self.summary, **self._tables()}
        return {
            "format": FORMAT,
            **{name: records(table) for name, table in tables.items()},
            "warnings": list(self.warnings),
            "config": plain_value(self.config),
        }

    def report(self, path: Place) -> Path:
        """Write one self-contained HTML page."""
        write_atomically(path, self._page(), self._inputs)
        return Path(path).expanduser()

    def _page(self) -> str:
        import matplotlib.style

        from panelweave.report.page import document

        parts = (
            part
            for cell in self._cells
            for top in (cell.design.design, cell.entry.method, cell.entry.variance)
            for part in top.parts()
        )
        with matplotlib.style.context("default"):
            return document(
                self.title,
                self.finding(),
                list(self._sections()),
                warnings=self.warnings,
                citations=sorted({part.cite for part in parts} - {""}),
                config=self.config,
            )

    @classmethod
    def open_folder(cls, out: Place | None, inputs: Sequence[str], *, bom: bool) -> Path | None:
        """The folder for the runs, if there is one. What `save` would refuse is refused now."""
        if out is None:
            if bom:
                raise PanelweaveError("`bom` marks the CSV files in `out`, so it needs `out`.")
            return None
        check_folder(out, [*_SHARED_FILES, *cls._own_files], inputs)
        return store.open_folder(out)

    def save(self, folder: Place, *, bom: bool = False) -> None:
        """Write the tables, the JSON object and the report into a folder, all or none.

        With `bom`, CSV files start with the byte-order mark that Excel needs to read accents.
        """
        shown = readable(self._shown(timed=False))
        texts = (
            csv_text(self.summary),
            markdown(shown) + "\n",
            latex(shown) + "\n",
            json.dumps(self.to_json(), indent=1, allow_nan=False) + "\n",
            self._page(),
        )
        files = dict(zip(_SHARED_FILES, texts, strict=True)) | self._files()
        write_folder(folder, files, self._inputs, bom=bom)

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """The other tables of the JSON object."""

    @abstractmethod
    def _files(self) -> dict[str, str]:
        """The other files of the folder."""

    @abstractmethod
    def _legend(self) -> str:
        """How to read the summary."""

    @abstractmethod
    def _shown(self, *, timed: bool) -> pd.DataFrame:
        """The summary for people. Unless it is `timed`, it is the same on every run."""

    @abstractmethod
    def _sections(self) -> Iterator[Section]:
        """The parts of the page."""
