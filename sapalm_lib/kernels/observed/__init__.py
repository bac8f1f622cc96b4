"""A factorization of the observed cells alone, under any loss."""
