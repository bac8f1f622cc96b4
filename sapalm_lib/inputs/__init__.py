"""Whatever a user passes as A becomes one checked, labelled matrix.

data.py does that for a factorization and features.py for a regression. conversion.py, triples.py
and weights.py take the arguments apart, and column_types.py and column_losses.py give each column
its loss. compressed.py sorts cells, moments.py sums them, and filling.py fills holes.
"""
