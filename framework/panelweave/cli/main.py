"""The command line. Its imports are lazy, so `--help` loads no numerical library."""

import atexit
import gc
import sys
from pathlib import Path
from typing import Any

import click

import panelweave
from panelweave.cli import datasets, flags
from panelweave.cli.streams import tolerant
from panelweave.cli.study_flags import dry_run_flag, grid_flag
from panelweave.core.errors import PanelweaveError
lazy from panelweave.cli.check import check_text, preview_text
lazy from panelweave.cli.output import Output, print_json, warn
lazy from panelweave.cli.overrides import overridden
lazy from panelweave.cli.scaffold import scaffold
lazy from panelweave.cli.schema import config_schema
lazy from panelweave.core.labels import printable
lazy from panelweave.data.demo import ROLES, demo_data
lazy from panelweave.data.reading import read_panel
lazy from panelweave.data.spec import DataConfig
lazy from panelweave.data.writing import csv_text, write_atomically
lazy from panelweave.parts.catalogue import describe, overview
lazy from panelweave.parts.component import refusing
lazy from panelweave.parts.registry import registry
lazy from panelweave.pipeline.config import read_config
lazy from panelweave.report.text import text_table
lazy from panelweave.running import run
lazy from panelweave.studies.study import FromFile

KINDS = sorted(path.stem for path in Path(__file__).with_name("templates").glob("*.txt"))
_bom = click.option("--bom", is_flag=True, help="Mark CSV as UTF-8, so that Excel reads accents.")
_config = click.argument("config", type=click.Path(path_type=Path))
_verbose = click.option("--verbose", is_flag=True, help="Also print every diagnostic table.")


class Commands(click.Group):
    """Turns a refusal into one message and exit code 2. A fault of ours keeps its traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except PanelweaveError as refusal:
            click.echo(f"Error: {printable(str(refusal))}", err=True)
            ctx.exit(2)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="panelweave")
def app() -> None:
    """Counterfactuals in panel data. Start with `panelweave demo`."""


app.add_command(datasets.data)


def main() -> None:
    # Libraries and figures make many objects that last. Searching them for cycles as often as
    # Python does, and again on the way out, takes a sixth of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    sys.stdout, sys.stderr = tolerant(sys.stdout), tolerant(sys.stderr)
    app(prog_name="panelweave")


def _configured(
    source: Path | dict[str, Any], settings: tuple[str, ...], **given: Any
) -> dict[str, Any]:
    """The config, then the flags that were given, then each `--set`."""
    present = {key: value for key, value in given.items() if value is not None}
    return overridden({**read_config(source), **present}, settings)


@app.command()
@flags.out_flag
def demo(out: Path | None) -> None:
    """Estimate a known effect in a generated panel."""
    frame = demo_data()
    config: dict[str, Any] = {"data": dict(ROLES)}
    if out is not None:
        path, text = out / "data.csv", csv_text(frame)
        if path.is_file() and path.read_bytes() != text.encode():
            raise PanelweaveError(f"{path} holds other data. Choose another folder for --out.")
        write_atomically(path, text)
        config["data"]["path"] = path
    result = run(config, frame if out is None else None)
    click.echo("Generated data: weekly sales of 40 stores, five of which run a promotion.")
    click.echo(f"True effect {frame.attrs['att']:.3f}, estimated {result.att:.3f}\n")
    Output(out=out).show_result(result)


@app.command()
@click.argument("data", required=False)
@click.option("--method", help="The method; sdid by default. See `panelweave list`.")
@click.option("--variance", help="How to get intervals; auto by default.")
@click.option("--estimand", "estimands", multiple=True, help="What to estimate; repeatable.")
@click.option("--level", type=float, help="The intervals' coverage; 0.95 by default.")
@click.option("--alternative", help="less or greater, for a one-sided test and bound.")
@flags.data_flags
@flags.run_flags
@_bom
@_verbose
def fit(
    data: str | None, estimands: tuple[str, ...], settings: tuple[str, ...], **given: Any
) -> None:
    """Fit a method to a data file, to standard input as `-`, or to a --dataset."""
    output = Output.from_flags(given)
    keys = ("method", "variance", "level", "alternative", "seed", "jobs")
    options = {key: given.pop(key) for key in keys}
    config = {"data": flags.data_table(data, given), "estimands": list(estimands)}
    output.fit_and_show(_configured(config, settings, **options))


@app.command(name="run")
@_config
@flags.run_flags
@_bom
@_verbose
def run_config(config: Path, settings: tuple[str, ...], **given: Any) -> None:
    """Fit a TOML, YAML or JSON config."""
    output = Output.from_flags(given)
    output.fit_and_show(_configured(config, settings, **given), config)


@app.command()
@click.argument("data", required=False)
@flags.data_flags
@flags.set_flag
def check(data: str | None, settings: tuple[str, ...], **roles: Any) -> None:
    """Show what a data file holds, and which methods apply to it."""
    config = overridden({"data": flags.data_table(data, roles)}, settings)
    if set(config) != {"data"}:
        raise PanelweaveError("`check` takes only `--set data.KEY=VALUE`.")
    with refusing("data"):
        spec = DataConfig.model_validate(config["data"])
    named = spec.layout not in ("auto", "long") or None not in (spec.unit, spec.time, spec.outcome)
    click.echo(check_text(read_panel(None, spec), spec) if named else preview_text(spec))


def _add_study_command(name: str, purpose: str, own_flag: Any = None) -> None:
    """A command for the public function of this name."""

    @_config
    @flags.run_flags
    @click.option("--scheduler", help="The address of a Dask scheduler to send the runs to.")
    @_bom
    def command(
        config: Path, settings: tuple[str, ...], scheduler: str | None, **given: Any
    ) -> None:
        output = Output.from_flags(given)
        options: dict[str, Any] = {"dry_run": True} if given.pop("dry_run", False) else {}
        options |= {"out": output.out, "bom": output.bom and output.out is not None}
        settings += given.pop("grid", ())
        table = FromFile(_configured(config, settings, **given), config)
        output.show_findings(getattr(panelweave, name)(table, scheduler=scheduler, **options))

    app.command(name=name, help=purpose)(own_flag(command) if own_flag else command)


_add_study_command("compare", "Rank methods by placebo backtests on your data.")
_add_study_command("plan", "Choose units to treat, and find the effect that they can detect.")
_add_study_command(
    "study", "Run a simulation study. With --out it resumes where it stopped.", dry_run_flag
)
_add_study_command("vary", "Repeat one analysis over a grid of its options.", grid_flag)


@app.command(name="list")
def list_parts() -> None:
    """List every part: its kind, provider and purpose."""
    click.echo(text_table(overview()))
    warn(registry.problems())


@app.command(name="describe")
@click.argument("name")
def describe_part(name: str) -> None:
    """Show a part's options, its slots and what fits them."""
    click.echo(describe(name))


@app.command()
@click.argument("kind", type=click.Choice(["fit", "study", "compare", "plan"]), default="fit")
def schema(kind: str) -> None:
    """Print the JSON Schema of a config, for completion in editors."""
    print_json(config_schema(kind))


@app.command(name="new-plugin")
@click.argument("name")
@click.option(
    "--kind", type=click.Choice(KINDS), default="weight_learner", help="What it provides."
)
def new_plugin(name: str, kind: str) -> None:
    """Write a small working plugin package into ./NAME."""
    part = scaffold(name, kind, Path())
    click.echo(
        f"Wrote ./{name}, with the {kind.replace('_', ' ')} {part!r}. Next:\n"
        f"  pip install -e './{name}[test]'\n  pytest {name}\n  panelweave describe {part}"
    )
