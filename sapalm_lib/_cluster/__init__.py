"""A factorization on MPI ranks. Rank 0 runs the usual driver, and all do what it asks."""
