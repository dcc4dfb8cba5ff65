"""Results to standard output, warnings to standard error."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from panelweave.data.writing import csv_text
from panelweave.report.text import printable

if TYPE_CHECKING:
    from panelweave.result import Result


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)


def _print_utf8(text: str) -> None:
    """Programs read this, so it is UTF-8 whatever the terminal's code page."""
    binary = hasattr(sys.stdout, "buffer")
    click.echo(text.encode(errors="backslashreplace") if binary else text, nl=False)


def print_json(value: Any) -> None:
    _print_utf8(json.dumps(value, indent=2, allow_nan=False) + "\n")


def show_result(
    result: "Result", style: str, out: Path | None, *inputs: Path, verbose: bool = False
) -> None:
    """Print first, so that a folder that cannot be written loses nothing."""
    if verbose and style != "table":
        raise click.UsageError(f"--verbose adds tables to the summary, not to --format {style}.")
    if style == "json":
        from panelweave.report.storage import to_json

        print_json(to_json(result))
    elif style == "csv":
        _print_utf8(csv_text(result.tidy()))
    else:
        from panelweave.report.summary import summary

        click.echo(summary(result, warnings=False, verbose=verbose))
    warn(said := list(result.warnings))
    if out is not None:
        from panelweave.report.export import export

        export(result, out, inputs)
        warn(result.warnings[len(said) :])
        click.echo(f"Wrote the report and tables to {out}", err=True)


def show_study(study: Any, style: str) -> None:
    if style == "json":
        print_json(study.to_json())
    elif style == "csv":
        _print_utf8(csv_text(study.summary))
    else:
        click.echo(study.text())
    warn(study.warnings)
