"""The folder in which compiled kernels are kept between processes."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

_MOST_ENTRIES = 1000


def _root() -> Path | None:
    chosen = os.environ.get("THETASTREAM_CACHE_DIR")
    if chosen is not None:
        return Path(chosen) if chosen else None
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return (Path(base) if base else Path.home() / ".cache") / "thetastream"


def entry_file(key: str, source: str) -> Path | None:
    """Return the source file beside which Numba caches the kernel ``key``, or None if it cannot.

    Numba ties its cache to a source file's time stamp, so each kernel gets a file of its own
    that is written once. Its folder appears by a rename, which concurrent processes cannot
    half see.
    """
    try:
        root = _root()
        if root is None:
            return None
        folder = root / f"kernel-{key}"
        if not folder.exists():
            root.mkdir(parents=True, exist_ok=True, mode=0o700)
            _prune(root)
            with tempfile.TemporaryDirectory(dir=root) as scratch:
                draft = Path(scratch, "draft")
                draft.mkdir()
                (draft / "entry.py").write_text(source)
                with contextlib.suppress(OSError):  # another process got there first
                    draft.rename(folder)
        os.utime(folder)
    except (OSError, RuntimeError):
        return None
    return folder / "entry.py"


def discard(entry: Path) -> None:
    """Remove an entry that could not be read or written."""
    shutil.rmtree(entry.parent, ignore_errors=True)


def _prune(root: Path) -> None:
    folders = list(root.glob("kernel-*"))
    if len(folders) > _MOST_ENTRIES:
        folders.sort(key=os.path.getmtime)
        for folder in folders[: len(folders) // 4]:
            shutil.rmtree(folder, ignore_errors=True)
