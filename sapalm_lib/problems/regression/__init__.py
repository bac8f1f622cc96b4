"""``Regression``: its statement, its groups of coefficients, and planted instances."""
