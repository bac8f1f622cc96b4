"""A factorization of a matrix with every cell, under the squared loss."""
