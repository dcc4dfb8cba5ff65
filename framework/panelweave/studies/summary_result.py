"""The views that `study`, `compare`, `plan` and `vary` share: text, JSON, a page and a folder."""

import json
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pandas as pd
lazy from matplotlib import style

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import printable
from panelweave.core.notes import Note
from panelweave.data.writing import Place, check_folder, csv_text, write_atomically, write_folder
from panelweave.report.columns import plain_value
from panelweave.report.markup import latex, markdown
from panelweave.report.storage import records
from panelweave.report.text import readable, text_table
from panelweave.studies import store
from panelweave.studies.entries import Skipped
from panelweave.studies.runner import Cell
lazy from panelweave.report.page import Section, document

FORMAT = 1
_SHARED_FILES = ("summary.csv", "summary.md", "summary.tex", "summary.json", "report.html")


class SummaryResult(ABC):
    """A `summary` table, with its `warnings` and the `config` that gives it again.

    `skipped` lists the combinations of a grid that cannot work, each with its `reason`.
    """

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
        skipped: Sequence[NamedTuple] = (),
    ) -> None:
        self.summary, self.config, self._cells, self._inputs = summary, config, cells, inputs
        self.skipped = pd.DataFrame(skipped, columns=(skipped[0] if skipped else Skipped)._fields)
        self.warnings = list(dict.fromkeys([*_skipping_notes(self.skipped), *warnings]))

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
        if len(self.skipped):
            tables["skipped"] = self.skipped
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
        with style.context("default"):
            sections = list(self._sections())
            if len(self.skipped):
                sections.append(Section("Skipped", "These cannot work.", self.skipped))
            return document(
                self.title,
                self.finding(),
                sections,
                warnings=self.warnings,
                citations=sorted(self._citations() - {""}),
                config=self.config,
            )

    def _citations(self) -> set[str]:
        return {
            part.cite
            for cell in self._cells
            for top in (cell.design.design, cell.entry.method, cell.entry.variance)
            for part in top.parts()
        }

    @classmethod
    def open_folder(
        cls, out: Place | None, inputs: Sequence[str], *, bom: bool, store_runs: bool = True
    ) -> Path | None:
        """The folder for the runs, if there is one. What `save` would refuse is refused now."""
        if out is None:
            if bom:
                raise PanelweaveError("`bom` marks the CSV files in `out`, so it needs `out`.")
            return None
        check_folder(out, [*_SHARED_FILES, *cls._own_files], inputs)
        return store.open_folder(out) if store_runs else Path(out)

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

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The other tables of the JSON object."""
        return {}

    def _files(self) -> dict[str, str]:
        """The other files of the folder."""
        return {}

    @abstractmethod
    def _legend(self) -> str:
        """How to read the summary."""

    @abstractmethod
    def _shown(self, *, timed: bool) -> pd.DataFrame:
        """The summary for people. Unless it is `timed`, it is the same on every run."""

    def _sections(self) -> Iterator[Section]:
        """The parts of the page."""
        yield Section("Summary", self._legend(), self._shown(timed=True))


def _skipping_notes(skipped: pd.DataFrame) -> Iterator[Note]:
    """One warning for each reason, which names the combinations."""
    for reason, rows in skipped.groupby("reason", sort=False):
        sides = (rows[side].dropna().unique() for side in rows.columns[-2::-1])
        names = " on ".join(listing(labels) for labels in sides if len(labels))
        yield Note("skipped", f"Skipped {names}: {reason}")
