"""What a part can declare in `offers` and ask for in `needs`."""

import difflib
from enum import StrEnum
from typing import Self


class Trait(StrEnum):
    """A capability. Each equals its plain string, and a plugin may add strings of its own."""

    kinds: tuple[str, ...]
    meaning: str

    def __new__(cls, value: str, kinds: str = "", meaning: str = "") -> Self:
        trait = str.__new__(cls, value)
        trait._value_, trait.kinds, trait.meaning = value, tuple(kinds.split()), meaning
        return trait

    EFFECTS = "effects", "method", "Gives the treated cells under control"
    ARMS = "arms", "method reducer", "Serves every unit under every arm"
    FORECASTS = "forecasts", "method", "Gives periods past the end of the panel"
    LAYERS = "layers", "method", "Takes several outcomes"
    REVERSAL = "reversal", "method reducer", "Takes treatments that switch off"
    COVARIATES = "covariates", "method", "Handles covariates itself, so they are not projected out"
    HOLES = "holes", "method subspace weight_learner", "Takes missing cells"
    SIMULTANEOUS = "simultaneous", "method", "Takes units seen under two arms at once"
    DOUBLE_DIFFERENCE = "double_difference", "method", "A patch is unit weights and time weights"
    BATCHED = "batched", "method weight_learner", "Solves many resamples at once"
    STACKS = "stacks", "method weight_learner", "Takes batches whose resamples have their own data"
    ADDITIVE = "additive", "method", "Its model has unit and period effects"
    LOW_RANK = "low_rank", "method", "Its model covers outcomes driven by a few factors"
    MIXTURES = "mixtures", "method", "Its model covers units that are weighted averages of donors"
    EXTENDED = "extended", "method", "The framework carries its paths past the end"

    PRESET = "preset", "weight_learner method", "The weights ignore the outcomes"
    BY_LABEL = "by_label", "weight_learner", "The weights are looked up by name"
    MINIMISES = "minimises", "weight_learner", "Minimises the problem's objective over a fixed set"
    UNPENALISED = "unpenalised", "weight_learner", "Ignores the problem's penalty"
    LINEAR = "linear", "weight_learner method", "An unshrunk regression that comes with `inverse`"
    CONVEX = "convex", "weight_learner", "The weights lie on the simplex"
    UNNORMALISED = "unnormalised", "weight_learner", "Cannot honour `sum_to_one`"

    TRUNCATES = "truncates", "subspace", "On complete data it is the truncated SVD"

    GAPS = "gaps", "forecaster", "Takes unknown rows as NaN, not interpolated"
    LINEARISED = "linearised", "forecaster", "Gives `covariance`, `estimation` and `sensitivity`"
    TREND = "trend", "forecaster", "Takes the series to move around a smooth trend"
    SEASONAL = "seasonal", "forecaster", "Cannot work without a cycle"
    SEPARATE = "separate", "forecaster", "Forecasts each series from its own past, however many"

    COHORTS = "cohorts", "reducer", "A cohort's blocks use its date and the never treated alone"
    BY_PATH = "by_path", "reducer", "Its blocks depend only on which treatment paths occur"

    CLUSTERS = "clusters", "variance", "Accounts for `cluster`"
    DECLINES = "declines", "variance", "May give no interval on purpose"
    ONE_SIDED = "one_sided", "variance", "Honours `fit.alternative` itself"
    SCALED = "scaled", "variance", "Rescales its errors to each fit's own noise"

    PER_UNIT = "per_unit", "estimand", "Each row is about one unit"
    FULL_GRID = "full_grid", "estimand", "Keeps rows that have no number"
    BANDS = "bands", "estimand", "Asks for a band that covers all its rows at once"
    MARGINS = "margins", "estimand", "Has rows for anticipation, or for periods after the end"
    WEIGHTED = "weighted", "estimand", "Is no plain mean of effects"
    DERIVED = "derived", "estimand", "Its functional has a `finish`"


def misspelt(name: str) -> Trait | None:
    """The trait that an unknown name is probably meant to be."""
    known = [trait.value for trait in Trait]
    close = difflib.get_close_matches(name.casefold(), known, n=1, cutoff=0.8)
    return Trait(close[0]) if close and name not in known else None
