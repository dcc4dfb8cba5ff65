"""The flags that only `study` or `vary` takes."""

import click

dry_run_flag = click.option(
    "--dry-run", is_flag=True, help="Only list the entries, with an estimate of their time."
)


def _as_settings(
    context: click.Context, flag: click.Parameter, axes: tuple[str, ...]
) -> tuple[str, ...]:
    settings = []
    for axis in axes:
        key, _, values = axis.partition("=")
        if not key or not values:
            raise click.BadParameter(f"give KEY=VALUES, as in method=sdid,sc; got {axis!r}.")
        settings.append(f"grid.{key}={values if values.startswith('[') else f'[{values}]'}")
    return tuple(settings)


grid_flag = click.option(
    "--grid",
    multiple=True,
    metavar="KEY=A,B",
    callback=_as_settings,
    help="A config key and the values to try, or * for every part; repeatable.",
)
