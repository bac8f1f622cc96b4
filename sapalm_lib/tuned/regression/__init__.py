"""A loss of A @ x, whose blocks are tiles of coefficients.

tile_loop.py is the kernel, and plain.py runs it as the paper's method. An accelerated fit goes in
rounds.py's rounds: survey.py and working_set.py choose the columns, quadratic.py models the loss,
and anderson.py extrapolates. design.py, columns.py and points.py hold A and the predictions, and
functions.py states the problem for the general kernel.
"""
