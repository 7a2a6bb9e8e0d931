"""The checkpoint file: an ``.npz`` archive with JSON metadata, written atomically."""

import contextlib
import functools
import io
import json
import math
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from thetastream.errors import CheckpointError

FORMAT = "thetastream checkpoint"
VERSION = 7
FilePath = str | os.PathLike[str]
_PIECE = 1 << 20  # bytes


def write(path: FilePath, metadata: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace ``path`` by a whole new checkpoint, or leave it as it was.

    A link is followed, and a file that is there keeps its permissions.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    replaces = target.is_file()
    if not replaces and target.exists() and not target.is_dir():
        raise OSError(f"Cannot save to {path}: it is a device or a pipe, and not a file.")
    text = json.dumps({"format": FORMAT, "version": VERSION, **metadata}, allow_nan=False)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        # Nobody may open the draft who could not open the file that it replaces.
        opener = functools.partial(os.open, mode=0o600 if replaces else 0o666)
        with open(draft, "xb", opener=opener) as file:
            if replaces:
                _copy_permissions(target, draft)
            np.savez_compressed(file, metadata=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    """Copy the group, owner, mode and access list, as far as the user and file system may."""
    with contextlib.suppress(AttributeError, OSError):  # Windows has no owners
        status = source.stat()
        os.chown(target, -1, status.st_gid)
        os.chown(target, status.st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copystat(source, target)


def read(path: FilePath) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a checkpoint's metadata and arrays, or say what is wrong with the file."""
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise CheckpointError(f"{path} is corrupt, or not a thetastream checkpoint at all.")
        try:
            if not zipfile.is_zipfile(file):
                raise CheckpointError(f"{path} is cut short: its end is missing. Copy it again.")
            with zipfile.ZipFile(file) as members:
                arrays = _arrays(members, os.fstat(file.fileno()).st_size)
            metadata = json.loads(arrays.pop("metadata", np.bytes_(b"{}")).tobytes())
        except (CheckpointError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have their own kinds
            raise corrupt(path, error) from error
    if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
        raise CheckpointError(f"{path} is an archive, but not a thetastream checkpoint.")
    version = metadata.get("version")
    if not isinstance(version, int) or version < 1:
        raise corrupt(path, ValueError(f"its format version is {version!r}"))
    if version > VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, from a newer thetastream; this one reads up to "
            f"version {VERSION}. Upgrade thetastream."
        )
    return metadata, arrays


def _arrays(members: zipfile.ZipFile, file_size: int) -> dict[str, Any]:
    """Read the members, once every size that they state is known to be true."""
    listed = members.infolist()
    if sum(info.compress_size for info in listed) > file_size:
        raise ValueError("its members are larger than the file")
    shapes = [_checked_shape(members, info) for info in listed]
    # An empty array takes no room whatever its other lengths, but work is sized by those.
    most = max(sum(info.file_size for info in listed), _PIECE)
    if any(math.prod(filter(None, shape)) > most for shape in shapes):
        raise ValueError("an empty array is longer than all the data")
    arrays = {}
    for info in listed:
        with members.open(info) as member:
            name = info.filename.removesuffix(".npy")
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _checked_shape(members: zipfile.ZipFile, info: zipfile.ZipInfo) -> tuple[int, ...]:
    """Return a member's shape, if it has just the bytes for it and they pass their checksum."""
    with members.open(info) as member:
        start = io.BytesIO(member.read(_PIECE))
        size = len(start.getbuffer()) + sum(map(len, iter(lambda: member.read(_PIECE), b"")))
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    stated = start.tell() + math.prod(shape) * dtype.itemsize
    if not size == info.file_size == stated or min(shape, default=0) < 0:
        raise ValueError(f"{info.filename} has {size} bytes, which do not fit its shape {shape}")
    return shape


def corrupt(path: FilePath, cause: Exception) -> CheckpointError:
    """Return the error for a file whose contents make no sense."""
    return CheckpointError(
        f"{path} is corrupt ({type(cause).__name__}: {cause}). Use an earlier checkpoint."
    )
