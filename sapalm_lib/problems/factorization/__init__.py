"""A low-rank factorization as a problem. Start at statement.py."""
