import pytest

from momentctl.tables import read_tracks


@pytest.fixture
def read(tmp_path):
    """Return a function that saves a text or bytes as a file, and reads tracks from that."""

    def read(content, **keywords):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tracks(path, **keywords)

    return read
