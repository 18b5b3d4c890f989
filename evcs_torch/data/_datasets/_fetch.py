"""Getting a public file, from the network or from the user's disk, and checking its sha256."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from evcs_torch._errors import InputError
from evcs_torch._progress import print_notes, progress_bar
from evcs_torch.data._datasets._sources import Source

_CHUNK_BYTES = 1 << 16
_MOST_TIMES_THE_SIZE = 2  # a longer answer cannot be the file, and might fill the disk


class _TooLongError(ValueError):
    """A download has outgrown the file that was expected."""


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def obtain(source: Source, kept: Path, given: Path | None) -> Path:
    """Return a checked copy of `source`. A download is kept in the folder `kept`.

    `given` is a file or a folder of the user's, which takes the place of the network. Only a wheel
    that a folder lacks still comes through pip, since a closed network usually has an index.
    """
    if given is not None:
        if found := _find(source, given) or _find(source, kept):
            return found
        if not (source.is_wheel and given.is_dir()):
            raise InputError(_why_not_in(source, given))
    return _download(source, kept)


def _files_under(place: Path) -> Iterator[Path]:
    if place.is_file():
        yield place
    for folder, _, names in os.walk(place):
        yield from filter(os.path.isfile, (Path(folder, name) for name in sorted(names)))


def _find(source: Source, place: Path) -> Path | None:
    """Look for a source in a folder. Only files of the right size are read, which saves time."""
    for path in _files_under(place):
        is_candidate = path.stat().st_size == source.size_bytes and os.access(path, os.R_OK)
        if is_candidate and sha256_of(path) == source.sha256:
            return path
    return None


def _why_not_in(source: Source, given: Path) -> str:
    for path in _files_under(given):
        if path == given or path.name == source.name:
            return (
                f"{path} is not the published {source.name}: its sha256 is {sha256_of(path)}. "
                "Opening and saving a file, or changing its line endings, makes it another."
            )
    return f"No file in {given} or below it is {source.name}."


def _download(source: Source, kept: Path) -> Path:
    import pooch  # here, since it loads the libraries for HTTP, which most commands do not need

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("ERROR")  # the bar says the same
    name, digest = f"{source.sha256[:8]}-{source.name}", f"sha256:{source.sha256}"

    def downloader(address: str, target: str, _: Any) -> None:
        if source.is_wheel:
            return _through_pip(source, Path(target))
        with progress_bar(source.name, source.size_bytes, True) as update:
            bar = _Bar(source, update)
            pooch.HTTPDownloader(progressbar=bar, chunk_size=_CHUNK_BYTES)(address, target, None)

    try:
        return Path(pooch.retrieve(source.address, digest, name, kept, downloader=downloader))
    except InputError:
        raise
    except OSError as error:  # which every error of the HTTP library is, too
        problem = f"{source.name} could not be downloaded: {error!s:.300}."
        raise InputError(problem) from None
    except ValueError:
        problem = (
            f"{source.name} has changed: the downloaded file does not have the published sha256."
        )
        raise InputError(problem) from None
    finally:
        logger.setLevel(level)


class _Bar:
    """Our progress bar, with the methods that pooch calls."""

    total = 0

    def __init__(self, source: Source, show: Callable[[float, str], None]) -> None:
        self._size_bytes, self._show, self._done_bytes = source.size_bytes, show, 0

    def update(self, more_bytes: int) -> None:
        self._done_bytes += more_bytes
        if self._done_bytes > _MOST_TIMES_THE_SIZE * (self._size_bytes + _CHUNK_BYTES):
            raise _TooLongError
        self._show(self._done_bytes, f"of {self._size_bytes / 1e6:.1f} MB")

    def reset(self) -> None:
        self._done_bytes = 0

    def close(self) -> None:
        """The bar closes with the download."""


def _through_pip(source: Source, target: Path) -> None:
    """Download a wheel from whichever package index the user's pip is set to."""
    # After `importlib.util.find_spec("pip")`, an old setuptools breaks torch.compile.
    if PathFinder.find_spec("pip") is None:
        problem = "needs pip, which this Python lacks. Add it with `python -m ensurepip`."
        raise InputError(f"Downloading {source.name} {problem}")
    print_notes([f"Downloading {source.address} ({source.size_bytes / 1e6:.0f} MB), once."], True)
    # Wheels only: pip would run a source archive's build script before its hash is checked.
    flags = ["--no-deps", "--only-binary=:all:", "--ignore-requires-python", "--no-input"]
    pip = [sys.executable, "-P", "-m", "pip", "--disable-pip-version-check", "--retries=2"]
    with tempfile.TemporaryDirectory(prefix="evcs-") as scratch:
        done = subprocess.run(
            [*pip, "download", *flags, "--dest", scratch, source.address],
            stdout=sys.__stderr__ if sys.stderr.isatty() else subprocess.DEVNULL,  # pip's own bar
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        )
        wheel = next(Path(scratch).glob("*.whl"), None)
        if done.returncode or wheel is None:
            last_line = (done.stderr.strip().splitlines() or ["no wheel came"])[-1]
            raise InputError(
                f"pip could not download {source.name} ({last_line.removeprefix('ERROR: ')}). "
                "Check the connection and pip's package index.",
            )
        shutil.move(wheel, target)
