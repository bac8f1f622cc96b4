"""``Factorization``: statement.py checks its arguments, and choice.py picks a back end in tuned/.

low_rank.py offers that back end to the solver, and entrywise.py states the same problem entry by
entry, as the paper does. The other files refit or extend a finished fit.
"""
