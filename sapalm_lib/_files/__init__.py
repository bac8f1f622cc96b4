"""Reading users' files."""

from .matrix import read_matrix
from .ratings import read_ratings

__all__ = ["read_matrix", "read_ratings"]
