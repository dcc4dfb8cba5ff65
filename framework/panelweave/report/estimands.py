"""Each estimand of a result as people read it: titled in words, and in the user's units."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.report.holdings import held
from panelweave.report.record import Record
from panelweave.report.text import heading

_LEVELS = ("arm_mean", "arm_path", "forecast")
# Under a transform these are mean differences of logs, which read better as percents.
_MEAN_EFFECTS = ("att", "cohort", "unit", "subgroup", "arm", "period", "event", "arm_effect")
_LOG_COLUMNS = ["estimate", "lower", "upper", "band_lower", "band_upper", "gap"]
_TITLES = {
    "att": "Mean {what}",
    "percent": "Effect in percent",
    "total": "Total {what}",
    "cohort": "{what} by adoption period",
    "unit": "{what} by {unit}",
    "subgroup": "{what} by {column}",
    "arm": "{what} by arm",
    "period": "{what} by {time}",
    "event": "{what} by time since adoption",
    "cumulative": "Cumulative {what}",
    "contrast": "Contrast of the {what} by {column}",
    "trend": "Change in the {what} per period",
    "bilinear": "Weighted sum of the {what}",
    "arm_mean": "Mean outcome under each arm",
    "arm_effect": "Effect of each arm",
    "arm_path": "Outcome under each arm, by {time}",
    "forecast": "Forecasts",
}
_WHAT = {
    "effect": "effect",
    "untreated": "outcome without treatment",
    "treated": "outcome with treatment",
}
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


def modelled_outcome(result: Record) -> str:
    """The outcome on the scale that was fitted: 'sales' or 'log(sales)'."""
    forms = {"log": "log({})", "log1p": "log(1 + {})"}
    return forms.get(result.about.get("transform") or "", "{}").format(result.about["outcome"])


def percent_of(result: Record) -> str:
    """What a difference of logs is a percent of."""
    return f"percent of {'1 + ' * (result.about['transform'] == 'log1p')}{result.about['outcome']}"


def in_percent(rows: pd.DataFrame) -> pd.DataFrame:
    """Differences of logs as percents. An open end stays open."""
    changed = {"se": 100 * np.exp(rows["estimate"]) * rows["se"]} if "se" in rows else {}
    with np.errstate(over="ignore"):
        for name in rows.columns.intersection(_LOG_COLUMNS):
            changed[name] = (100 * np.expm1(rows[name])).mask(np.isinf(rows[name]), rows[name])
    return rows.assign(**changed)


def basis(result: Record, said: str, how: str) -> str:
    """What an estimate was judged against: the variance's own sentence, if it `said` one."""
    covers = _COVERS.get(result.config.get("variance", {}).get("interval"), "")
    how = how.partition(", for the ")[0] if covers else how
    return said or f"Intervals: {how}.{covers}"


@attrs.frozen
class Reported:
    """One estimand that was asked for: its `options` and its rows of `tidy`."""

    result: Record
    options: Mapping[str, Any]
    tidy: pd.DataFrame = attrs.field(eq=False)

    @property
    def name(self) -> str:
        return str(self.options["name"])

    @property
    def of(self) -> Any:
        """Whether this is the "effect", or the "untreated" or "treated" outcome behind it."""
        return self.options.get("of") if self.options.get("of") in _WHAT else "effect"

    @property
    def is_level(self) -> bool:
        """Whether the rows are outcomes and not effects, so that zero means nothing special."""
        return self.name in _LEVELS or self.of != "effect"

    @property
    def is_percent(self) -> bool:
        logged = bool(self.result.about.get("transform"))
        return logged and self.name in _MEAN_EFFECTS and not self.is_level

    @property
    def _in_logs(self) -> bool:
        logged = bool(self.result.about.get("transform"))
        return logged and self.name in ("cumulative", "contrast", "trend", "bilinear")

    def rows(self, *, bands: bool = False) -> pd.DataFrame:
        """The rows, with differences of logs as percents; with `bands`, beside any they have."""
        rows, found = self.tidy, held(self.result, "bands") if bands else pd.DataFrame()
        if len(found) and (own := found["estimand"] == self.name).any():
            # The estimate tells apart rows of one name and time.
            ends = found[own].drop_duplicates(["time", "estimate"])
            ends = ends.set_index(["time", "estimate"])[["lower", "upper"]].add_prefix("band_")
            rows = rows.astype({"time": int}).join(ends, on=["time", "estimate"])
        return in_percent(rows) if self.is_percent else rows

    def _names(self) -> dict[str, str]:
        data = self.result.config["data"]
        return {
            "what": _WHAT[self.of],
            "unit": data.get("unit") or "unit",
            "time": data.get("time") or "period",
            "column": self.options.get("column") or "group",
        }

    def title(self) -> str:
        form = _TITLES.get(self.name)
        title = form.format(**self._names()) if form else heading(self.name)
        scale = f", in {percent_of(self.result)}" if self.is_percent else ""
        scale = f", in {modelled_outcome(self.result)}" if self._in_logs else scale
        if self.result.about.get("transform") and self.is_level and self.name in _MEAN_EFFECTS:
            scale = " (geometric mean)"
        return title[0].upper() + title[1:] + scale

    def measure(self) -> str:
        """What the numbers are, for an axis."""
        if self.is_percent:
            return f"effect, in {percent_of(self.result)}"
        outcome = modelled_outcome(self.result) if self._in_logs else self.result.about["outcome"]
        if self.name not in _TITLES:
            return f"estimate for {outcome}"
        what = self._names()["what"] if self.name not in _LEVELS else "outcome"
        said = what.replace("outcome", outcome) if self.is_level else f"effect on {outcome}"
        return f"{self.name} {said}" if self.name in ("cumulative", "total") else said

    def basis(self) -> str:
        """How the intervals were obtained; nothing if there are none."""
        about = self.result.about
        if self.tidy["lower"].isna().all():
            return ""
        said = about.get("basis", {}).get(self.name, "")
        return basis(self.result, said, about["inference"][self.name])

    def headings(self) -> dict[str, str]:
        names = self._names()
        groups = {"cohort": "adopted", "subgroup": names["column"]}
        groups |= dict.fromkeys(("event", "period"), "phase")
        groups |= dict.fromkeys(("unit", "arm_effect", *_LEVELS), names["unit"])
        since = self.options.get("over", self.name) == "event"
        return {
            "group": groups.get(self.name, "group"),
            "time": "Periods since adoption" if since else names["time"],
        }

    def table(self, most: int) -> tuple[pd.DataFrame, str]:
        """At most `most` rows for `readable`, and a sentence on the rest."""
        rows, first = self.rows().drop(columns="estimand"), 0
        if self.is_level and self.name not in _LEVELS:
            # The title says which outcome this is.
            rows = rows.drop(columns="group" if self.name == "arm" else "arm")
        if self.is_level:
            rows = rows.drop(columns="p_value")
        if len(self.result.about["arms"]) == 1:
            rows = rows.assign(arm=None)
        if self.name in ("event", "period"):
            rows = rows[[*rows.columns.drop("group"), "group"]]
        if self.name == "event":
            # A long history must not crowd out the effects.
            before = int((rows["time"] < 0).sum())
            first = max(min(before - most // 4, len(rows) - most), 0)
        shown = rows.iloc[first : first + most]
        shown.attrs["headings"] = self.headings()
        part = f"Rows {first + 1:,} to {first + len(shown):,} of {len(rows):,}; `tidy()` has all."
        return shown, part if len(shown) < len(rows) else ""


def reported(result: Record) -> list[Reported]:
    """The estimands in the order asked. One name may come several times, with other options."""
    rows, asked = result.tidy(), result.config.get("estimands", [])
    sizes = result.about.get("rows", [])
    if len(sizes) == len(asked) and sum(sizes) == len(rows):
        places = np.repeat(np.arange(len(sizes)), sizes)
        pieces = [(options, rows[places == at]) for at, options in enumerate(asked)]
    else:
        named = {each["name"]: each for each in asked}
        groups = rows.groupby("estimand", sort=False)
        pieces = [(named.get(name, {"name": name}), own) for name, own in groups]
    return [Reported(result, options, own.reset_index(drop=True)) for options, own in pieces]


def first_named(result: Record, name: str, of: str | None = None) -> Reported:
    """The estimand of a name: the one with that `of`, or else an effect before a level."""
    asked = reported(result)
    if not (named := [each for each in asked if each.name == name]):
        names = suggest(name, dict.fromkeys(each.name for each in asked))
        raise PanelweaveError(f"This result has no estimand {name!r}. {names}")
    if not (fitting := [each for each in named if of in (None, each.of)]):
        have = suggest(of, (each.of for each in named))
        raise PanelweaveError(f"This result has no {name!r} with `of` {of!r}. {have}")
    return min(fitting, key=lambda each: each.is_level)
