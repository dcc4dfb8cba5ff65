"""Public data sets by name. A file is downloaded on first use, checked and cached."""

import pandas as pd

from panelweave.data.dataset import Dataset
from panelweave.data.sources.formats import read_table
from panelweave.data.spec import DataConfig
from panelweave.parts.registry import registry

__all__ = ["list", "load"]


def load(name: str) -> pd.DataFrame:
    """Load a data set with all its columns.

    The folder that the environment variable `PANELWEAVE_DATA` names is looked in first.

    Parameters
    ----------
    name
        One of the names that `list` gives.

    Returns
    -------
    pandas.DataFrame
        Its `attrs` hold the `citation`, and the usual `roles` as keywords for `fit`.

    Examples
    --------
    >>> load("prop99").shape  # doctest: +SKIP
    (1209, 4)
    """
    dataset = Dataset.build(name)
    table = read_table(path := dataset.fetch(), DataConfig())
    frame = table.frame.infer_objects().reset_index(drop=True)
    if table.separator is not None:
        frame = pd.read_csv(path, sep=table.separator)
    frame.attrs = {"citation": dataset.cite, "roles": dict(dataset.roles)}
    return frame


def list() -> pd.DataFrame:
    """Describe the installed data sets, without downloading any.

    Returns
    -------
    pandas.DataFrame
        A row for each, with its `name`, `description`, usual `roles`, `citation`, `file` and `url`.

    Examples
    --------
    >>> list().set_index("name").loc["prop99", "file"]
    'prop99.csv'
    """
    rows = [
        (name, part.purpose(), dict(part.roles), part.cite, part.file, part.url)
        for name, part in registry.of("dataset").items()
    ]
    return pd.DataFrame(rows, columns=["name", "description", "roles", "citation", "file", "url"])
