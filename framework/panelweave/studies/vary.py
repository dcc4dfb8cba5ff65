"""The entry point `vary`: one real analysis, repeated over a grid of its options."""

import functools
import typing
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from panelweave.config import Config
from panelweave.core.errors import PanelweaveError
from panelweave.core.progress import progress_bar
from panelweave.data.writing import Place
from panelweave.parts.addresses import options_of
from panelweave.parts.component import CONFIG_FORMAT, Options
from panelweave.pipeline.config import Settings, anchored, read_config
from panelweave.result import Result
from panelweave.running import run
from panelweave.studies import identity
from panelweave.studies.backends import execute
from panelweave.studies.grid import Point, axes_of, build_points, never_working, option_type
from panelweave.studies.runner import registered, usual_checks
from panelweave.studies.study import Source, files_of, panel_of, read_settings
from panelweave.studies.variations import Variations

_type_of = functools.partial(option_type, Config)


def vary(
    config: Source,
    grid: Mapping[str, Any] | None = None,
    data: Any = None,
    *,
    out: Place | None = None,
    scheduler: Any = None,
    jobs: int | None = None,
    bom: bool = False,
) -> Variations:
    """Run one analysis for every combination of some options, to see what its answer rests on.

    Parameters
    ----------
    config
        The config of a fit, as for `run`. It may hold the grid too, as its table `grid`.
    grid
        Dotted keys of the config, each with a list of values. For a slot, "*" is every installed
        part that needs no options. The value `{}` leaves the key at its default. Without
        `estimands`, methods whose default estimands differ all give `att`.
    data
        A table, array or `Panel` to use in place of the config's `data.path`.
    out
        A folder for the tables and the report.
    scheduler, jobs, bom
        As for `study`.

    Returns
    -------
    Variations
        The results by label, with `tidy`, `plot` and `report` for all of them. Combinations that
        cannot work are in `skipped`, with their reasons.

    Examples
    --------
    >>> config = {"data": {"dataset": "prop99"}, "variance": "none"}
    >>> rows = vary(config, {"method": ["sdid", "sc", "did"]}).tidy()
    >>> rows[["method", "estimate"]].round(1).to_dict("list")
    {'method': ['sdid', 'sc', 'did'], 'estimate': [-15.6, -19.5, -27.3]}
    """
    table, own_files = read_config(config), files_of(config, data)
    axes = axes_of(table.pop("grid", {})) | axes_of({} if grid is None else grid)
    if not axes or "jobs" in axes:
        raise PanelweaveError(
            'Give a `grid` of options that change the analysis, as in `method = ["sdid", "sc"]`.'
        )
    workers, notes = read_settings(Settings, {"jobs": table.pop("jobs", 1)}, jobs, scheduler)
    if data is not None and axes.keys() & {"data.path", "data.dataset"}:
        raise PanelweaveError("`data` replaces the file that the grid varies. Leave one out.")
    base = Path(*files_of(config)).parent

    def build(point: Point) -> Config:
        parsed = Config.of(anchored(_without_defaults(point.table), base), data)
        if data is None and parsed.data.path == "-":
            raise PanelweaveError("Standard input can be read only once. Give a file.")
        return parsed

    configs, refused = build_points(table, axes, _type_of, build)
    defaults = {parsed.method.default_estimands() for parsed in configs.values()}
    if len(defaults) > 1 and not any(parsed.estimands for parsed in configs.values()):
        table["estimands"] = ["att"]  # Each method's own default would not be comparable.
        configs, refused = build_points(table, axes, _type_of, build)
    if len({point.label for point in configs}) < len(configs):
        raise PanelweaveError("The grid lists a value twice, or two files of one name.")
    inputs = [*own_files, *identity.data_files([*configs.values()])]
    folder = Variations.open_folder(out, inputs, bom=bom, store_runs=False)

    points, answers = list(configs), {}
    tasks = (
        functools.partial(_fit, place, configs[point], data, _classes(configs[point]))
        for place, point in enumerate(points)
    )
    with (
        progress_bar("analyses", len(points), True) as advance,
        closing(execute(tasks, workers.jobs, scheduler)) as finished,
    ):
        for place, answer in finished:
            answers[points[place]] = answer
            advance(1)
    results = {point: fit for point in points if isinstance(fit := answers[point], Result)}
    refused |= {point: why for point in points if isinstance(why := answers[point], str)}
    _refuse_mistakes(results, refused, configs, data)

    if "data.path" in axes:
        axes["data.path"] = list(dict.fromkeys(parsed.data.path for parsed in configs.values()))
    whole = _written_out({"format": CONFIG_FORMAT, **table, "grid": axes})
    variations = Variations(results, refused, notes, whole, inputs)
    if folder is not None:
        variations.save(folder, bom=bom)
    return variations


def _without_defaults(table: Any) -> Any:
    """A table without the keys that are `{}`, which is how TOML can say "the default"."""
    if not isinstance(table, Mapping):
        return table
    return {
        key: _without_defaults(value)
        for key, value in table.items()
        if key == "data" or not isinstance(value, Mapping) or value
    }


def _written_out(value: Any) -> Any:
    """A config with tables in place of its instances."""
    if isinstance(value, Mapping):
        return {key: _written_out(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_written_out(item) for item in value]
    return value.to_config() if isinstance(value, Options) else value


def _classes(config: Config) -> list[type]:
    """The parts that a fit looks up by itself, which a worker may lack."""
    return [type(part) for part in (*identity.delegates(config.variance), *usual_checks(()))]


def _fit(
    place: int, config: Config, data: Any, classes: Sequence[type]
) -> tuple[int, Result | str]:
    with registered(classes):
        try:
            return place, run(options_of(config), data)
        except PanelweaveError as refusal:
            return place, str(refusal)


def _refuse_mistakes(
    results: Mapping[Point, Result],
    refused: Mapping[Point, str],
    configs: Mapping[Point, Config],
    data: Any,
) -> None:
    """Raise if nothing worked, or if the data never reads with some name, such as a column's."""
    if not results:
        raise PanelweaveError([*refused.values()][-1])
    for key, _, points in never_working(results, refused):
        annotation = _type_of(points[0].table, key)
        origins: set[Any] = {*map(typing.get_origin, (annotation, *typing.get_args(annotation)))}
        if key.startswith("data.") and Literal not in origins and points[-1] in configs:
            panel_of(data, configs[points[-1]].data)
