"""Find damage in a saved file before HDF5 reads it.

On damaged bytes HDF5 may loop for ever, where Ctrl-C cannot reach it, or return wrong numbers. So a
file ends with a checksum, which other readers pass over.
"""

import hashlib
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import h5py

from ispm import input_limits

_MARK = b"\nispm sha256 "
_SEAL_BYTES = len(_MARK) + 64

# The global heap, as the HDF5 file format lays it out with 8-byte lengths. A collection and each
# object in it have a header of 16 bytes, the last 8 of which give its size.
_COLLECTION = re.compile(rb"GCOL\x01\0\0\0")
_HEADER = struct.Struct("<H6xQ")


def with_checksum(content: bytes | memoryview) -> bytes:
    """A file's content, followed by its checksum."""
    return b"".join((content, _MARK, hashlib.sha256(content).hexdigest().encode()))


def verified(content: bytes) -> memoryview:
    """The content that `with_checksum` was given. Raises ValueError if any has changed."""
    body = memoryview(content)[:-_SEAL_BYTES]
    if content[-_SEAL_BYTES:] != _MARK + hashlib.sha256(body).hexdigest().encode():
        raise ValueError("its checksum does not match")
    return body


def check_netcdf(file: Path) -> None:
    """Raise ValueError if a NetCDF file is damaged, or reaches beyond itself.

    A file has no checksum if the first release wrote it, or another program has saved it since.
    Then the parts are checked of which HDF5 has no check itself: its text, and its lists of chunks.
    """
    input_limits.RUN_BYTES.check(file.stat().st_size, str(file))
    content = file.read_bytes()
    has_checksum = content[-_SEAL_BYTES:].startswith(_MARK)
    if has_checksum:
        verified(content)
    elif not all(_is_whole_collection(content, x.start()) for x in _COLLECTION.finditer(content)):
        raise ValueError("some of its text is lost")
    with h5py.File(file, "r") as root:
        variables = list(_variables(root))
        size = sum(math.prod(x.shape) * x.dtype.itemsize for x in variables)
        input_limits.RUN_BYTES.check(size, str(file))
        if not has_checksum and not all(map(_has_every_chunk, variables)):
            raise ValueError("some of its numbers are lost")


def _variables(root: h5py.File) -> Iterator[h5py.Dataset]:
    """Each variable. HDF5 can point into other files, or in a circle; a run of ours does not."""
    waiting = [root]
    seen = {root.id}
    while waiting:
        group = waiting.pop()
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise ValueError("it links to elsewhere")
            if (part := group[name]).id in seen:
                raise ValueError("it links to itself")
            seen.add(part.id)
            if isinstance(part, h5py.Group):
                waiting.append(part)
            elif part.external or part.is_virtual:
                raise ValueError("it reads from another file")
            else:
                yield part


def _has_every_chunk(variable: h5py.Dataset) -> bool:
    """Whether all of a compressed variable is found. HDF5 would give NaN for what is not."""
    if not (variable.compression and variable.size):
        return True
    try:
        for chunk in variable.iter_chunks():
            variable.id.read_direct_chunk(tuple(part.start for part in chunk))
    except (OSError, RuntimeError):
        return False
    return True


def _is_whole_collection(content: bytes, start: int) -> bool:
    """Whether a collection's objects fill it exactly, and its text has no zeroed bytes."""
    end = start + int.from_bytes(content[start + 8 : start + _HEADER.size], "little")
    position = start + _HEADER.size
    if not position <= end <= len(content):
        return False
    while position + _HEADER.size <= end:
        index, size = _HEADER.unpack_from(content, position)
        if index == 0:  # The free space, which comes last, and whose size includes its header.
            return bool(position + size == end)
        position += _HEADER.size
        is_text = size > _HEADER.size  # The shortest objects may be addresses, with zeros in them.
        if is_text and b"\0" in content[position : position + size]:
            return False
        position += -(-size // 8) * 8
    return position <= end
