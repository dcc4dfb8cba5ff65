"""What a method gives, which data it takes, and which panels its model covers."""

from panelweave.parts.component import Capability


class MethodTrait(Capability):
    """What a method can declare in `offers`."""

    EFFECTS = "effects", "Gives the treated cells under control"
    ARMS = "arms", "Gives every unit under every arm"
    FORECASTS = "forecasts", "Gives periods past the end of the panel"
    EXTENDED = "extended", "Its forecasts are made for it, from its patches"
    LAYERS = "layers", "Takes several outcomes"
    REVERSAL = "reversal", "Takes treatments that switch off"
    COVARIATES = "covariates", "Handles covariates itself, so they are not projected out"
    BASELINE = "baseline", "Adjusts for the `baseline` columns"
    PREDICTORS = "predictors", "Matches on the `predictors`"
    READS_TREATED = "reads_treated", "Treated outcomes enter its counterfactual"
    HOLES = "holes", "Takes missing cells"
    SIMULTANEOUS = "simultaneous", "Takes units seen under two arms at once"
    DOUBLE_DIFFERENCE = "double_difference", "A patch is unit weights and time weights"
    PRESET = "preset", "Its weights ignore the outcomes"
    LINEAR = "linear", "Its unit weights come from a learner that offers `linear`"
    BATCHED = "batched", "Refits many resamples at once"
    STACKS = "stacks", "Also refits at once where there are covariates or holes"
    ADDITIVE = "additive", "Its model has unit and period effects"
    LOW_RANK = "low_rank", "Its model covers outcomes driven by a few factors"
    MIXTURES = "mixtures", "Its model covers units that are weighted averages of donors"
