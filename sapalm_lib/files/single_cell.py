"""The HDF5 files of single-cell work: AnnData's .h5ad and Cell Ranger's .h5.

h5py reads only the one matrix that is asked for, where anndata would load every layer.
"""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.files.binary import check_matrix, checked_sparse
from sapalm_lib.files.source import Labelled, Source, optional_module
from sapalm_lib.utils.arrays import Array, Sparse

if TYPE_CHECKING:
    from h5py import Dataset, Group

# By a member that only such a file has.
_OTHER_FORMATS = {
    "row_attrs": "a loom file. Convert it to .h5ad with scanpy",
    "mod": "a MuData file. Save one of its modalities as .h5ad",
    "assays": "an h5Seurat file. Convert it to .h5ad with SeuratDisk",
    "observation": "a BIOM file. Export it with `biom convert --to-tsv`",
    "0/DATA": "a GCTX file. Convert it to GCT with cmapPy",
    "umi": "Cell Ranger's list of molecules. Pass its feature_bc_matrix.h5",
}
_COMPRESSED = {"csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}


def read(source: Source) -> Labelled:
    """The matrix as it is stored, sparse or dense, with both sets of labels."""
    h5py = optional_module("h5py", "HDF5")
    with source.unpacked() as path, h5py.File(path, "r") as file:
        for member, refusal in _OTHER_FORMATS.items():
            if member in file:
                raise source.error(f"it is {refusal}.")
        if "obs" in file and "var" in file:
            A, rows, columns = _from_anndata(source, file)
        else:
            A, rows, columns = _from_cell_ranger(source, file)
    if A.shape != (len(rows), len(columns)):
        raise source.error(
            f"its matrix has shape {A.shape}, and its labels number {len(rows)} and "
            f"{len(columns)}. Save or download it again."
        )
    return Labelled(A, rows, columns)


def _from_anndata(source: Source, file: "Group") -> Labelled:
    """Cells x genes. ``key`` is X, the name of a layer, or raw."""
    layers = {name: f"layers/{name}" for name in file.get("layers", [])}
    known = {"raw": "raw/X" if "raw" in file else "raw.X", **layers, "X": "X"}
    paths = {name: path for name, path in known.items() if _is_matrix(file.get(path))}
    if source.key in paths.values() and source.key not in paths:
        path = str(source.key)
    else:
        likely = ["X"] if "X" in paths else list(paths)
        path = paths[source.chosen("matrix in X or in a layer", list(paths), likely)]
    genes = path.removesuffix("X") + "var" if path.startswith("raw") else "var"
    return Labelled(
        _anndata_matrix(source, file[path]),
        _index(source, file["obs"]),
        _index(source, file[genes]),
    )


def _is_group(member: object) -> bool:
    return hasattr(member, "keys")


def _is_matrix(member: "Group | Dataset | None") -> bool:
    return _is_group(member) or bool(getattr(member, "shape", None))


def _anndata_matrix(source: Source, member: "Group | Dataset") -> Array | Sparse:
    if not _is_group(member):
        check_matrix(source, member.shape, member.dtype)
        return _loaded(source, member)
    about = member.attrs  # before version 0.7, its names were those of h5sparse
    layout = _text(about.get("encoding-type", about.get("h5sparse_format")))
    shape = about.get("shape", about.get("h5sparse_shape"))
    return _sparse_matrix(source, member, layout.removesuffix("_matrix"), shape)


def _index(source: Source, table: "Group | Dataset") -> pd.Index:
    """Of obs or var. Before version 0.7, each was an array of records, with the index first."""
    if not _is_group(table):
        return _labels(_loaded(source, table)[table.dtype.names[0]])
    name = _text(table.attrs["_index"])
    return _column(source, table[name]).rename(None if name == "_index" else name)


def _column(source: Source, column: "Group | Dataset") -> pd.Index:
    """Text, nullable text, or codes of either. A name that is missing is NaN."""
    if not _is_group(column) and "categories" not in column.attrs:
        return _labels(_loaded(source, column))
    if not _is_group(column):  # as in version 0.7
        codes, categories = column, column.file[column.attrs["categories"]]
    elif "categories" in column:
        codes, categories = column["codes"], column["categories"]
    else:
        return _column(source, column["values"]).where(~_loaded(source, column["mask"]))
    return _column(source, categories).take(_loaded(source, codes), fill_value=np.nan)


def _from_cell_ranger(source: Source, file: "Group") -> Labelled:
    """Features x barcodes, like a 10x folder. Version 2 has a matrix for each genome."""
    names = [name for name in file if _is_group(file.get(name)) and "barcodes" in file[name]]
    if not names:
        raise source.error(
            f"it is an HDF5 file with {list(file)[:5]}, and neither an .h5ad nor Cell Ranger's. "
            "Load it with h5py, and pass the matrix itself."
        )
    if len(names) > 1 or "features" not in file[names[0]]:
        return _counts(source, file[source.chosen("genome", names, names)])
    group = file[names[0]]
    features = group["features"]
    kinds, genomes = (
        _column(source, features[name]) if name in features else pd.Index([])
        for name in ("feature_type", "genome")
    )
    if source.key == names[0]:
        source = dataclasses.replace(source, key=None)
    return chosen_features(source, _counts(source, group), kinds, genomes)


def _counts(source: Source, group: "Group") -> Labelled:
    names_at = "features/name" if "features" in group else "gene_names"
    A = _sparse_matrix(source, group, "csc", _loaded(source, group["shape"]))
    return Labelled(A, _column(source, group[names_at]), _column(source, group["barcodes"]))


def chosen_features(
    source: Source, counts: Labelled, kinds: pd.Index, genomes: pd.Index
) -> Labelled:
    """The rows of the feature type or the genome that ``key`` names, or else all of them."""
    if source.key is None:
        if kinds.nunique() > 1:
            source.warn(
                f"its rows mix features of several types, {kinds.value_counts().to_dict()}. Name "
                f"one, as with key={kinds[0]!r}."
            )
        return counts
    key = source.chosen(
        "feature type or genome", [*kinds.unique(), *filter(None, genomes.unique())], []
    )
    kept = np.flatnonzero((kinds if key in kinds else genomes) == key)
    return Labelled(counts.matrix[kept], counts.rows[kept], counts.columns)


def _sparse_matrix(source: Source, group: "Group", layout: str, shape: Array) -> Sparse:
    source.require(32 * group["data"].size, f"its matrix of {group['data'].size:,} entries")
    parts = tuple(_loaded(source, group[name]) for name in ("data", "indices", "indptr"))
    data, *places = parts
    if data.dtype.char == "e":  # SciPy has no half precision
        data = data.astype(np.float32)
    return checked_sparse(source, _COMPRESSED[layout]((data, *places), tuple(map(int, shape))))


def _loaded(source: Source, dataset: "Dataset") -> Array:
    is_text = dataset.dtype.kind in "OS"
    size = dataset.size * (dataset.dtype.itemsize + (150 if is_text else 0))
    source.require(size, f"its array {dataset.name} of shape {dataset.shape}")
    return np.asarray(dataset[()])


def _labels(cells: Array) -> pd.Index:
    return pd.Index([_text(cell) for cell in cells.tolist()])


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
