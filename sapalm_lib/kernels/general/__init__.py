"""The paper's two algorithms, for any problem of form (1)."""
