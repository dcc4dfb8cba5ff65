"""`panelweave data`: list the named data sets, or write one out."""

import sys
from pathlib import Path

import click


@click.command()
@click.argument("name", required=False)
@click.option("--out", type=click.Path(path_type=Path), help="A .csv file, or a folder.")
@click.option(
    "--original", is_flag=True, help="Write the published file, as PANELWEAVE_DATA needs."
)
def data(name: str | None, out: Path | None, original: bool) -> None:
    """Print a named data set as CSV, or without NAME list them."""
    from panelweave import datasets
    from panelweave.core.errors import PanelweaveError
    from panelweave.data.dataset import Dataset
    from panelweave.data.writing import csv_text, write_atomically
    from panelweave.report.text import text_table

    if name is None:
        if out or original:
            raise PanelweaveError("Name the data set to write. `panelweave data` lists them.")
        click.echo(text_table(datasets.list()[["name", "description"]]))
        return
    dataset = Dataset.build(name)
    content = dataset.fetch().read_bytes() if original else csv_text(datasets.load(name)).encode()
    if out is None:
        sys.stdout.buffer.write(content)
    else:
        file = Path(dataset.file if original else f"{name}.csv")
        if out.is_dir() or not out.suffix:
            out /= file
        elif out.suffix.lower() != file.suffix:
            raise PanelweaveError(f"--out {out} must be a folder, or end in {file.suffix}.")
        if out.is_file() and out.read_bytes() != content:
            raise PanelweaveError(f"{out} holds other data. Choose another place for --out.")
        write_atomically(out, content)
    click.echo(f"Source: {dataset.cite}", err=True)
