"""What the back ends of a factorization share.

- model.py says what is fitted, and layout.py is the interface of a back end.
- matrix.py is a matrix that is known by its products: dense_matrix.py or sparse_matrix.py, as
  matrices.py and storage.py choose.
- starts.py and svd.py start a fit.
- tiles.py, minibatch.py and updates.py are parts of the kernels.
- acceleration.py holds the heuristics that move whole factors during a pause: rescaling.py,
  ridges.py and refinement.py. overshoot.py lengthens the steps between pauses.
- rounding.py ends the early epochs' products in float32.
"""
