"""scikit-learn estimators. Importing them imports scikit-learn, so it waits until they are used."""

from sapalm_lib.estimators.glrm import GLRM
from sapalm_lib.estimators.nmf import NMF
from sapalm_lib.estimators.sparse_pca import SparsePCA

__all__ = ["GLRM", "NMF", "SparsePCA"]
