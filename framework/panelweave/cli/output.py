"""Results to standard output, warnings to standard error, and files to the folder of `--out`."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import attrs
import click
lazy import pandas as pd

from panelweave.core.labels import printable
from panelweave.data.writing import BYTE_ORDER_MARK, check_folder, csv_text
lazy from panelweave.report.checks import headlines
lazy from panelweave.report.export import FILES, export
lazy from panelweave.report.storage import to_json
lazy from panelweave.report.summary import summary
lazy from panelweave.result import Result
lazy from panelweave.running import run
lazy from panelweave.studies.summary_result import SummaryResult


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)


def _print_utf8(text: str) -> None:
    """Programs read this, so it is UTF-8 whatever the terminal's code page."""
    binary = hasattr(sys.stdout, "buffer")
    click.echo(text.encode(errors="backslashreplace") if binary else text, nl=False)


def print_json(value: Any) -> None:
    _print_utf8(json.dumps(value, indent=2, allow_nan=False) + "\n")


@attrs.frozen
class Output:
    """A command's `--format`, `--out`, `--bom` and `--verbose`."""

    style: str = "table"
    out: Path | None = None
    bom: bool = False
    verbose: bool = False

    @classmethod
    def from_flags(cls, given: dict[str, Any]) -> Self:
        """Take these flags out of all that were given, and refuse one that would do nothing."""
        output = cls(**{key: given.pop(key) for key in attrs.fields_dict(cls) if key in given})
        if output.verbose and output.style != "table":
            raise click.UsageError(
                f"--verbose adds tables to the summary, not to --format {output.style}."
            )
        if output.bom and output.out is None and output.style != "csv":
            raise click.UsageError("--bom marks CSV, so it needs --out or --format csv.")
        return output

    def fit_and_show(self, config: dict[str, Any], *inputs: Path) -> None:
        """Fit, unless the files could not be written afterwards."""
        if self.out is not None:
            data = config.get("data")
            source = data.get("path") if isinstance(data, dict) else None
            check_folder(self.out, FILES, [*inputs, source and str(source)])
        self.show_result(run(config), *inputs)

    def show_result(self, result: Result, *inputs: Path) -> None:
        """Print and then write, so that a failure of either does not lose the other."""
        try:
            if self.style == "json":
                print_json(to_json(result))
            elif self.style == "csv":
                self._print_csv(result.tidy())
            else:
                click.echo(summary(result, warnings=False, verbose=self.verbose))
            if self.style != "table" and (cautions := headlines(result)):
                click.echo(printable(cautions), err=True)
            warn(result.warnings)
        except OSError:
            if self.out is not None:
                export(result, self.out, inputs, bom=self.bom)
            raise
        if self.out is not None:
            warn(export(result, self.out, inputs, bom=self.bom))
            click.echo(f"Wrote the report and tables to {self.out}", err=True)

    def show_findings(self, findings: SummaryResult) -> None:
        if self.style == "json":
            print_json(findings.to_json())
        elif self.style == "csv":
            self._print_csv(findings.summary)
        else:
            click.echo(findings.text())
        warn(findings.warnings)

    def _print_csv(self, table: pd.DataFrame) -> None:
        _print_utf8(BYTE_ORDER_MARK * self.bom + csv_text(table))
