"""A regular expression over a million timestamps, run once for each shape that they take."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MOST_SHAPES = 5_000
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")


def extract(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """The named groups of a pattern that treats all digits alike; "" where it does not match.

    Cells that differ only in their digits have their groups at the same places.
    """
    compiled = re.compile(pattern.encode())
    _, offsets, content = text.buffers()
    content = content.to_pybytes() if content else b""
    zeroed = pa.py_buffer(content.translate(_DIGITS_AS_ZERO))
    shapes = pa.Array.from_buffers(pa.binary(), len(text), [None, offsets, zeroed], 0, text.offset)
    shapes = shapes.dictionary_encode()
    if len(shapes.dictionary) > _MOST_SHAPES or not pc.all(pc.string_is_ascii(text)).as_py():
        groups = pc.extract_regex(text, pattern)
        return {name: pc.struct_field(groups, name).fill_null("") for name in compiled.groupindex}
    found = [compiled.match(shape[:200]) for shape in shapes.dictionary.to_pylist()]
    shape = shapes.indices.to_numpy()
    cell_start = np.frombuffer(offsets, np.int32)[text.offset :][: len(text)]
    letters = np.frombuffer(content, np.uint8)
    parts = {}
    for name in compiled.groupindex:
        start, end = np.array([m.span(name) if m else (0, 0) for m in found], np.int32).T
        length = (end - start)[shape]
        bounds = np.append(0, np.cumsum(length)).astype(np.int32)
        source = np.repeat(cell_start + start[shape] - bounds[:-1], length)
        source += np.arange(bounds[-1], dtype=np.int32)
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(letters[source])]
        parts[name] = pa.Array.from_buffers(pa.string(), len(text), buffers)
    return parts
