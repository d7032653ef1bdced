"""Which units, periods and variables a first stage can use: one rule, for fits and refits."""
