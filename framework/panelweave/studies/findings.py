"""The views that a study, a comparison and a plan all have: text, JSON, a page and a folder."""

import json
import os
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from panelweave.data.writing import csv_text, write_atomically
from panelweave.report.columns import plain_value
from panelweave.report.markup import latex, markdown
from panelweave.report.storage import records
from panelweave.report.text import printable, readable, text_table
from panelweave.studies.runner import Cell

if TYPE_CHECKING:
    from panelweave.report.page import Section

FORMAT = 1


class Findings(ABC):
    """A `summary` table, with its `warnings` and the `config` that gives it again."""

    title: ClassVar[str]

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
        said, notes = (textwrap.fill(printable(t), 100) for t in (self.finding(), self._legend()))
        return "\n\n".join([said, text_table(self._shown(timed=True)), notes])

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

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page."""
        import matplotlib.style

        from panelweave.report.page import document

        parts = (
            part
            for cell in self._cells
            for each in (cell.design.design, cell.entry.method, cell.entry.variance)
            for part in each.parts()
        )
        with matplotlib.style.context("default"):
            page = document(
                self.title,
                self.finding(),
                list(self._sections()),
                warnings=self.warnings,
                citations=sorted({part.cite for part in parts} - {""}),
                config=self.config,
            )
        write_atomically(path, page, self._inputs)
        return Path(path).expanduser()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the JSON object and the report into a folder."""
        shown = readable(self._shown(timed=False))
        files = {
            "summary.csv": csv_text(self.summary),
            "summary.md": markdown(shown) + "\n",
            "summary.tex": latex(shown) + "\n",
            "summary.json": json.dumps(self.to_json(), indent=1, allow_nan=False) + "\n",
            **self._files(),
        }
        for name, content in files.items():
            write_atomically(Path(folder) / name, content, self._inputs)
        self.report(Path(folder) / "report.html")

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
    def _sections(self) -> Iterator["Section"]:
        """The parts of the page."""
