"""scikit-learn estimators. Importing them imports scikit-learn, so it waits until they are used."""

from .glrm import GLRM
from .nmf import NMF
from .sparse_pca import SparsePCA

__all__ = ["GLRM", "NMF", "SparsePCA"]
