"""``BlockProblem``: the paper's problem (1), in named arrays and plain Python.

statement.py checks the arguments. smooth.py calls the user's f, and backtracking.py finds its L_j.
The kernels reach both through evaluations.py, and an r_j through regularizers.py. They do so by
address, just as they call compiled code.
"""
