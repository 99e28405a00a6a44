"""The simulator and the fit behind the coefficients of `method="fitted"`. Users need none of it."""
