"""The sparse text of svmlight and libsvm, which scikit-learn reads."""

import io

import pandas as pd

from sapalm_lib.files.binary import checked_sparse
from sapalm_lib.files.labels import as_labels
from sapalm_lib.files.source import Labelled, Source


def read(source: Source) -> Labelled:
    """Samples x features. A row's label is its target, and a column's is its number in the file."""
    from sklearn.datasets import load_svmlight_file

    with source.text() as text:
        content = io.BytesIO(text.read().encode())
    try:
        A, targets = load_svmlight_file(content, multilabel=True, zero_based=True)
    except (ValueError, OverflowError) as error:
        raise source.error(
            f"it is in the libsvm/svmlight format, with a fault ({error!s:.200}). Each line needs "
            "a target and then pairs such as 3:0.5, by rising index. Correct it."
        ) from None
    A = checked_sparse(source, A)
    columns: pd.Index = pd.RangeIndex(A.shape[1])
    if A.indices.all():  # then the features are counted from 1
        A = A[:, 1:]
        columns = columns[1:]
    rows = as_labels(",".join(map(str, target)) for target in targets)
    return Labelled(A, rows, columns)
