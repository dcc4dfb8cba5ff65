"""Blocks by adoption date."""

from panelweave import MaskReducer, Pattern, ReducerTrait, Reduction
from panelweave.toolkit import cohort_blocks


class NeverTreated(MaskReducer):
    """One block per adoption date, with the never-treated units as donors."""

    name = "never_treated"
    offers = frozenset({ReducerTrait.COHORTS})

    def reduce(self, pattern: Pattern) -> Reduction:
        return cohort_blocks(pattern, later_donors=False)


class NotYetTreated(MaskReducer):
    """Blocks between adoption dates, with every unit that is still untreated as a donor."""

    name = "not_yet_treated"
    offers = frozenset({ReducerTrait.BY_PATH})

    def reduce(self, pattern: Pattern) -> Reduction:
        return cohort_blocks(pattern, later_donors=True)
