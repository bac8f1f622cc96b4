"""Reading users' files."""

from sapalm_lib.files.matrix_reader import read_matrix
from sapalm_lib.files.ratings_reader import read_ratings

__all__ = ["read_matrix", "read_ratings"]
