import pytest

from evcs_torch.reading import read_meter, read_prices, read_sessions
from evcs_torch.reading._options import ReadOptions


@pytest.fixture
def save(tmp_path):
    """Write text, bytes or a list of lines to a new file."""

    def write(content, name=None):
        path = tmp_path / (name or f"file{len(list(tmp_path.iterdir()))}.csv")
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def _reader(read, save):
    def read_contents(*contents, **options):
        paths = [save(c) if isinstance(c, str | bytes | list) else c for c in contents]
        return read(paths, ReadOptions(**options))

    return read_contents


@pytest.fixture
def prices(save):
    """Read prices from paths or from the contents of files."""
    return _reader(read_prices, save)


@pytest.fixture
def meter(save):
    return _reader(read_meter, save)


@pytest.fixture
def sessions(save):
    return _reader(read_sessions, save)
