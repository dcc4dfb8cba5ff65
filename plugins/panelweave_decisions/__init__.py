"""From an effect to a decision: returns on spend, early looks and the value of advice."""
