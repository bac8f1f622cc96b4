"""A nonnegative factorization under the Kullback-Leibler or the Itakura-Saito divergence.

tile_loop.py is the kernel, with the sums of pulls.py and terms.py, and the step of update.py.
layout.py, kernels.py and counts.py lay out its arrays. count_starts.py starts a fit, and
momentum.py accelerates it.
"""
