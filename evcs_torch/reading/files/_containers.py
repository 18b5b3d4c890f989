"""Folders and archives, opened down to the files inside. Content decides, not the name."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits

_STREAMS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_ADVICE = "Export a shorter period, or fewer nodes or sites."
_CHUNK_BYTES = 2**24


class File(NamedTuple):
    name: str
    content: bytes
    incidental: bool  # found in a folder or an archive, so it may be no data at all


def unpack(paths: Sequence[str | Path]) -> Iterator[File]:
    """Every file at these paths, decompressed."""
    if not paths:
        raise InputError("No file was given.")
    unpacker = _Unpacker()
    for path in (Path(path).expanduser() for path in paths):
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        members = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
        for member in members:
            if member is path or not member.name.startswith((".", "~$")):
                yield from unpacker.open(File(str(member), _read(member), member is not path))


def _read(path: Path) -> bytes:
    what = f"{path} has {{}} bytes"
    limits.refuse_above(limits.MAX_FILE_BYTES, path.stat().st_size, what, _ADVICE)
    with path.open("rb") as file:  # a pipe has no size to check beforehand
        content = file.read(-1 if path.is_file() else limits.MAX_FILE_BYTES + 1)
    limits.refuse_above(limits.MAX_FILE_BYTES, len(content), what, _ADVICE)
    return content


class _Unpacker:
    """Keeps count of what has been unpacked so far."""

    def __init__(self) -> None:
        self.files = 0
        self.total_bytes = 0

    def open(self, file: File, depth: int = 0) -> Iterator[File]:
        self.files += 1
        limits.refuse_above(limits.MAX_FILES, self.files, "There are {} files or more", _ADVICE)
        limits.refuse_above(
            limits.MAX_NESTING, depth, f"{file.name} is {{}} archives deep", "Unpack it first."
        )
        try:
            inside = self._inside(file)
            if inside is None:
                self._check(file.name, len(file.content))
                self.total_bytes += len(file.content)
                yield file
            for member in inside or ():
                yield from self.open(member, depth + 1)
        except _DAMAGE as error:
            raise InputError(
                f"{file.name} is a damaged or encrypted archive ({error}). Download it again."
            ) from error

    def _inside(self, file: File) -> Iterator[File] | None:
        for magic, opener in _STREAMS.items():
            if file.content.startswith(magic):
                stream: IO[bytes] = opener(io.BytesIO(file.content))  # type: ignore[operator]
                return iter([file._replace(content=self._inflate(file.name, stream))])
        if not file.content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return None
        archive = zipfile.ZipFile(io.BytesIO(file.content))
        self._check(file.name, sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return None
        return (
            File(f"{file.name}/{name}", self._inflate(file.name, archive.open(name)), True)
            for name in sorted(archive.namelist())
            if not name.endswith("/")
            and not any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)
        )

    def _inflate(self, name: str, stream: IO[bytes]) -> bytes:
        content = io.BytesIO()
        with stream:
            while chunk := stream.read(_CHUNK_BYTES):
                content.write(chunk)
                what = f"{name} unpacks to a file of {{}} bytes or more"
                limits.refuse_above(limits.MAX_FILE_BYTES, content.tell(), what, _ADVICE)
        return content.getvalue()

    def _check(self, name: str, size: int) -> None:
        what = f"With {name}, the input unpacks to {{}} bytes"
        limits.refuse_above(limits.MAX_UNPACKED_BYTES, self.total_bytes + size, what, _ADVICE)
