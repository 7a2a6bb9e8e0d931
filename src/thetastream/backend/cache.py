"""The folder in which compiled kernels are kept between processes.

An entry is a folder of files with their checksum. It appears by a rename, so no process sees half
of one, and it is never changed. Numba works on a private copy, and so never loads a damaged file.
"""

import contextlib
import hashlib
import os
import shutil
import tempfile
from pathlib import Path
from typing import TypeAlias

Files: TypeAlias = dict[str, bytes]  # by path within a folder

_MOST_ENTRIES = 4000
_CHECKSUM = "checksum"


def root() -> Path | None:
    """Return the cache's folder, which may not exist yet, or None if there is to be no cache."""
    chosen = os.environ.get("THETASTREAM_CACHE_DIR")
    if chosen is not None:
        return Path(chosen) if chosen else None
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        return (Path(base) if base else Path.home() / ".cache") / "thetastream"
    except RuntimeError:  # the user has no home
        return None


def load(key: str) -> Files:
    """Return what was stored under ``key``; nothing if that is absent or damaged."""
    if (base := root()) is None:
        return {}
    folder = base / f"kernel-{key}"
    with contextlib.suppress(OSError):
        os.utime(folder)  # the entries that were used last are pruned last
    try:
        files = read_files(folder)
    except OSError:
        return {}
    checksum = files.pop(_CHECKSUM, None)
    return files if checksum == _checksum(key, files) else {}


def store(key: str, files: Files) -> None:
    """Keep files under ``key`` in place of any others, if the cache can be written."""
    if (base := root()) is None:
        return
    with contextlib.suppress(OSError):
        base.mkdir(parents=True, exist_ok=True, mode=0o700)
        _prune(base)
        with tempfile.TemporaryDirectory(dir=base) as scratch:
            folder, draft = base / f"kernel-{key}", Path(scratch, "draft")
            write_files(draft, {**files, _CHECKSUM: _checksum(key, files)})
            with contextlib.suppress(FileNotFoundError):
                folder.rename(Path(scratch, "replaced"))
            draft.rename(folder)


def read_files(folder: Path) -> Files:
    """Return all the files in and below a folder."""
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def write_files(folder: Path, files: Files) -> None:
    """Write files in and below a folder."""
    for name, contents in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents)


def _checksum(key: str, files: Files) -> bytes:
    parts = [(name, hashlib.sha256(files[name]).hexdigest()) for name in sorted(files)]
    return hashlib.sha256(repr((key, parts)).encode()).hexdigest().encode()


def _prune(base: Path) -> None:
    names = [name for name in os.listdir(base) if name.startswith("kernel-")]
    if len(names) > _MOST_ENTRIES:
        folders = sorted((base / name for name in names), key=os.path.getmtime)
        for folder in folders[: len(folders) // 4]:
            shutil.rmtree(folder, ignore_errors=True)
