"""What recurs among the components of many fits (Kotliar and others, 2019)."""

import warnings
from typing import NamedTuple

import numpy as np

from sapalm_lib.selection.restarts import Restart
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array

_NEIGHBOURS = 0.3  # of the restarts: how many of its nearest neighbours judge a component
_FAR = 0.5  # their mean distance, between unit vectors, beyond which it is an outlier
_LEAST = 0.3  # of a cluster's mean, for counts


class Recurring(NamedTuple):
    """The clusters of the components."""

    Y: Array  # the centre of each, of unit length
    stability: float


def recurring(restarts: list[Restart], are_counts: bool) -> Recurring:
    """Components of counts are compared by their roots, or the largest counts would decide."""
    from sklearn.metrics import euclidean_distances, silhouette_score  # slow to import

    rank = len(restarts[0].Y)
    best_first = sorted(restarts, key=lambda restart: restart.objective)
    components = _unit(np.vstack([restart.Y for restart in best_first], dtype=np.float64))
    points = _unit(np.sqrt(components)) if are_counts else components
    distances = euclidean_distances(points)

    count = max(int(_NEIGHBOURS * len(restarts)), 1)
    nearest = np.partition(distances, count, axis=1)[:, : count + 1]  # with itself
    is_typical = nearest.sum(axis=1) / count <= _FAR
    is_typical[:rank] = True  # the best fit's, so that no cluster lacks one
    labels = _cluster(points, is_typical, rank)

    centres = []
    for label in range(rank):
        members = components[is_typical & (labels == label)]
        centres.append(_centre(members, are_counts) if len(members) else components[label])
    if rank == 1:
        stability = 1 - distances.mean()
    elif len(set(labels)) < rank:  # the data have fewer directions than that
        stability = 0.0
    else:
        stability = silhouette_score(distances, labels, metric="precomputed")
    return Recurring(_unit(np.array(centres)), float(stability))


def _centre(members: Array, are_counts: bool) -> Array:
    """The median. For a rare word that would be 0, and so rule out a count that has been seen."""
    median = np.median(members, axis=0)
    return np.asarray(np.maximum(median, _LEAST * members.mean(axis=0)) if are_counts else median)


def _cluster(points: Array, is_typical: Array, rank: int) -> Array:
    """k-means on the typical points, from the first few. Returns the labels of all."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    # With more threads, its sums would come in no fixed order.
    with parallel.serial_openmp(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # of fewer distinct points than rank
        kmeans = KMeans(rank, init=points[:rank], n_init=1, random_state=0).fit(points[is_typical])
        return np.asarray(kmeans.predict(points))


def _unit(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(lengths, lengths, 1))
