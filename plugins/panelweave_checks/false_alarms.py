"""How the checks share their false alarms, so that all of them together seldom cry wolf.

Checks that alarm at 5% apiece would add up to a caution on every fourth sound analysis. Most of
the allowance goes to the test with the most power, and the others need stronger evidence.
"""

from scipy import special

SHAPES = 0.04
"""The level of the joint test for a trend, a drift, a dip or a jump before treatment."""
EARLIER_START = 0.01
"""The level of the test of the method's own held-out leads."""
PRETREND = 1 - (1 - SHAPES) * (1 - EARLIER_START)
"""The level of those two together."""
BEYOND_THE_WORST = 1.5
"""How many times the worst placebo's misfit, or the noisiest donor's noise, earns a caution."""
ONE_DONOR = 2.0
"""Standard errors by which one donor must move the estimate. Past one, the verdict is unclear."""
POWER_MARGIN = float(special.ndtri(0.8))
"""Standard errors past a test's critical value at which it catches four cases in five."""
