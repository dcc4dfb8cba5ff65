"""Each estimand of a result as people read it: titled in words, and in the user's units."""

import re
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.estimands.interface import Estimand
from panelweave.estimands.presentation import Layout, Presentation
from panelweave.report.record import Record
from panelweave.report.table_limits import table_or_empty
from panelweave.report.text import heading

_LOG_COLUMNS = ["estimate", "lower", "upper", "band_lower", "band_upper", "gap"]
_LEVELS = {"untreated": "without treatment", "treated": "with treatment"}
_COVERS = {
    "mean": " They are for the expected outcome, and a realised one has noise on top.",
    "outcome": " They are for the realised outcome, noise included.",
}


def percent(result: Record) -> str:
    """The intervals' level: '95%'."""
    return f"{100 * result.about['level']:g}%"


def interval_name(result: Record) -> str:
    """'95% interval', or '95% one-sided bound'."""
    both = result.about.get("alternative", "two-sided") == "two-sided"
    return f"{percent(result)} {'interval' if both else 'one-sided bound'}"


def outcome_name(result: Record) -> str:
    """The outcome in the user's units: 'sales', or 'orders / visits' for a rate."""
    denominator = result.about.get("denominator") or result.config["data"].get("denominator")
    return str(result.about["outcome"]) + f" / {denominator}" * bool(denominator)


def modelled_outcome(result: Record) -> str:
    """The outcome on the scale that was fitted: 'sales' or 'log(sales)'."""
    forms = {"log": "log({})", "log1p": "log(1 + {})"}
    return forms.get(result.about.get("transform") or "", "{}").format(outcome_name(result))


def amount_name(result: Record, outcome: str) -> str:
    """What percents and totals are of: the outcome, or 'exp(lemp)' if that is a log already."""
    return f"exp({outcome})" if result.about.get("transform") == "logged" else outcome


def percent_of(result: Record) -> str:
    """What a difference of logs is a percent of."""
    offset = "1 + " * (result.about["transform"] == "log1p")
    return f"percent of {offset}{amount_name(result, outcome_name(result))}"


def in_percent(rows: pd.DataFrame) -> pd.DataFrame:
    """Differences of logs as percents. An open end stays open."""
    changed = {"se": 100 * np.exp(rows["estimate"]) * rows["se"]} if "se" in rows else {}
    with np.errstate(over="ignore"):
        for name in rows.columns.intersection(_LOG_COLUMNS):
            changed[name] = (100 * np.expm1(rows[name])).mask(np.isinf(rows[name]), rows[name])
    return rows.assign(**changed)


def basis(result: Record, sentence: str, how: str) -> str:
    """What an estimate was judged against: the variance's own `sentence`, if it gave one."""
    covers = _COVERS.get(result.config.get("variance", {}).get("interval"), "")
    how = how.partition(", for the ")[0] if covers else how
    return sentence or f"Intervals: {how}.{covers}"


def _presentation(options: Mapping[str, Any], recorded: Mapping[str, Any] | None) -> Presentation:
    """As the result recorded it. An older file has none, and the installed estimand is asked."""
    if recorded is not None:
        return Presentation(
            **{k: recorded[k] for k in recorded.keys() & attrs.fields_dict(Presentation)}
        )
    try:
        return Estimand.build(options).describe()
    except PanelweaveError:
        return Estimand.presentation


@attrs.frozen
class EstimandView:
    """One estimand of a result, with the words and units in which to show it.

    Parameters
    ----------
    result
        The result that it belongs to.
    options
        Its entry in the resolved config.
    presentation
        What it declared about its title and units.
    tidy
        Its rows of `result.tidy()`.
    """

    result: Record
    options: Mapping[str, Any]
    presentation: Presentation
    tidy: pd.DataFrame = attrs.field(eq=False)

    @classmethod
    def all(cls, result: Record) -> list[Self]:
        """The estimands in the order asked. One name may come several times, with other options."""
        rows, asked = result.tidy(), result.config.get("estimands", [])
        sizes, recorded = result.about.get("rows", []), result.about.get("estimands")
        if len(sizes) == len(asked) and sum(sizes) == len(rows):
            places = np.repeat(np.arange(len(sizes)), sizes)
            pieces = [(options, rows[places == at]) for at, options in enumerate(asked)]
        else:
            named, recorded = {options["name"]: options for options in asked}, None
            groups = rows.groupby("estimand", sort=False)
            pieces = [(named.get(name, {"name": name}), own) for name, own in groups]
        return [
            cls(
                result,
                options,
                _presentation(options, recorded and recorded[at]),
                own.reset_index(drop=True),
            )
            for at, (options, own) in enumerate(pieces)
        ]

    @classmethod
    def find(cls, result: Record, name: str, of: str | None = None) -> Self:
        """The estimand of a name: the one with that `of`, or else an effect before a level."""
        views = cls.all(result)
        if not (named := [view for view in views if view.name == name]):
            names = suggest(name, dict.fromkeys(view.name for view in views))
            raise PanelweaveError(f"This result has no estimand {name!r}. {names}")
        if not (matching := [view for view in named if of in (None, view.of)]):
            choices = suggest(of, (view.of for view in named))
            raise PanelweaveError(f"This result has no {name!r} with `of` {of!r}. {choices}")
        return min(matching, key=lambda view: view.is_level)

    @property
    def name(self) -> str:
        return str(self.options["name"])

    @property
    def of(self) -> Any:
        """Whether this is the "effect", or the "untreated" or "treated" outcome behind it."""
        return self.options["of"] if self.options.get("of") in tuple(_LEVELS) else "effect"

    @property
    def layout(self) -> Layout:
        """What the rows run over."""
        return self.presentation.layout

    @property
    def is_level(self) -> bool:
        """Whether the rows are outcomes and not effects, so that zero means nothing special."""
        return self.presentation.is_level

    @property
    def is_percent(self) -> bool:
        """Whether `rows` turns differences of logs into percents."""
        return bool(self.result.about.get("transform")) and self.presentation.units == "effect"

    @property
    def note(self) -> str:
        """A sentence to print with every table and plot, or nothing."""
        return self.fill(self.presentation.note)

    def fill(self, template: str, **more: str) -> str:
        """A text of the presentation, with the names of this result's columns in it."""
        data = self.result.config["data"]
        words = {key: label_text(value) for key, value in self.options.items()} | {
            "what": f"outcome {_LEVELS[self.of]}" if self.of in _LEVELS else "effect",
            "outcome": self._outcome(),
            "unit": label_text(data.get("unit") or "unit"),
            "time": " and ".join(map(str, np.ravel(data.get("time") or "period"))),
            **more,
        }
        return re.sub(r"\{(\w+)\}", lambda match: words.get(match[1], match[0]), template)

    def _outcome(self) -> str:
        """The outcome, on the scale of these rows."""
        result, units = self.result, self.presentation.units
        if units in ("total", "percent"):
            rate = outcome_name(result)
            return amount_name(result, result.about["outcome"] if units == "total" else rate)
        return modelled_outcome(result) if units == "fitted" else outcome_name(result)

    def rows(self, *, bands: bool = False) -> pd.DataFrame:
        """The rows, with differences of logs as percents; with `bands`, beside any they have."""
        rows, table = self.tidy, table_or_empty(self.result, "bands") if bands else pd.DataFrame()
        if len(table) and (own := table["estimand"] == self.name).any():
            # The estimate tells apart rows of one name and time.
            ends = table[own].drop_duplicates(["time", "estimate"])
            ends = ends.set_index(["time", "estimate"])[["lower", "upper"]].add_prefix("band_")
            rows = rows.astype({"time": int}).join(ends, on=["time", "estimate"])
        return in_percent(rows) if self.is_percent else rows

    def title(self) -> str:
        """The heading of its table, with the units where they are not the outcome's."""
        title = self.fill(self.presentation.title) or heading(self.name)
        if self.is_percent:
            title += f", in {percent_of(self.result)}"
        elif self.presentation.units in ("fitted", "total"):
            title += f", in {self._outcome()}" * (self._outcome() != outcome_name(self.result))
        return title[0].upper() + title[1:]

    def measure(self) -> str:
        """What the numbers are, for an axis."""
        if self.is_percent:
            return f"effect, in {percent_of(self.result)}"
        outcome = self._outcome()
        what = f"{outcome} {_LEVELS.get(self.of, '')}" if self.is_level else f"effect on {outcome}"
        return self.fill(self.presentation.measure or "{what}", what=what.rstrip())

    def basis(self) -> str:
        """How the intervals were obtained; nothing if there are none."""
        about = self.result.about
        if self.tidy["lower"].isna().all():
            return ""
        sentence = about.get("basis", {}).get(self.name, "")
        return basis(self.result, sentence, about["inference"][self.name])

    def headings(self) -> dict[str, str]:
        """What to call the columns `group` and `time`."""
        time = "Periods since adoption" if self.layout == "event_time" else self.fill("{time}")
        return {"group": self.fill(self.presentation.group), "time": time}

    def table(self, most: int) -> tuple[pd.DataFrame, str]:
        """At most `most` rows for `readable`, and a sentence on the rest."""
        rows, first = self.rows().drop(columns="estimand"), 0
        if self.layout in ("event_time", "calendar"):
            rows = rows[[*rows.columns.drop("group"), "group"]]
        if self.layout == "event_time":
            # A long history must not crowd out the effects.
            before = int((rows["time"] < 0).sum())
            first = max(min(before - most // 4, len(rows) - most), 0)
        if self.of != "effect":
            # The title says which outcome this is.
            rows = rows.drop(columns="arm" if (rows["arm"] == self.of).all() else "group")
        if self.is_level:
            rows = rows.drop(columns="p_value")
        if len(self.result.about["arms"]) == 1:
            rows = rows.assign(arm=None)
        shown = rows.iloc[first : first + most]
        shown.attrs["headings"] = self.headings()
        part = f"Rows {first + 1:,} to {first + len(shown):,} of {len(rows):,}; `tidy()` has all."
        return shown, part if len(shown) < len(rows) else ""
