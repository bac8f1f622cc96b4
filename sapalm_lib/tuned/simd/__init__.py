"""Products, Hessians and the KL loss's sums in vector instructions.

../../utils/emitter.py writes those, and blas.py takes over the products of a high rank.
"""
