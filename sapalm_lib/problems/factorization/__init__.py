"""``Factorization``: statement.py checks its arguments, and choice.py picks a back end in tuned/.

low_rank.py offers that back end to the solver, and entrywise.py states the same problem entry by
entry, as the paper does. extrapolation.py warns of wild predictions for missing cells, and
nonnegative_rows.py fits new rows to a finished NMF.
"""
