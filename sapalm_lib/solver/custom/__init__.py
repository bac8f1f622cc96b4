"""A user's own update rule and schedule. The kernels call each by its address, in place of a line.

- arguments.py checks both, and adds them to a fit.
- block.py is the block in a worker's hand: what a back end offers of it, and how a rule updates it.
- python_block.py and compiled_block.py show that block to a rule, without numba and with it.
- updates.py sets a rule up for a fit, and keeps its memory.
- any_f.py offers the blocks of any f. tuned/complete/ruled_tiles.py offers a factorization's.
- schedule.py calls a schedule that is a function.
"""
