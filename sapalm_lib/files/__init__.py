"""Reading users' files."""

from sapalm_lib.files.matrix import read_matrix
from sapalm_lib.files.ratings import read_ratings

__all__ = ["read_matrix", "read_ratings"]
