import pytest

import sapalm_lib as sp


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read text or bytes as the content of a file."""
    folder = tmp_path_factory.mktemp("files")

    def read(content, reader=sp.read_matrix, name="my.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(folder / name, **options)

    return read
