"""A factorization of the observed cells alone, under any losses. A block is a tile of vectors.

vector_loop.py is the kernel, and layout.py, offset_layout.py and observed_cells.py lay out its
arrays. plain_update.py is the paper's update. accelerated_update.py minimizes a quadratic model,
from parabola.py or matrix_free.py. joint_update.py serves a regularizer that ties the vectors, and
posterior.py a table of mixed types.
"""
