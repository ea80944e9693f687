"""The build cache: folders named after a hash of everything that went into them.

An entry is filled in a scratch folder and renamed into place, so it is complete or absent. It
never changes afterwards, so an edited model is a new file that a running process can load.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path

import filelock
import platformdirs

from pystanpf.toolchain.errors import BuildError

_KINDS = ("header", "hosts", "units", "models", "installed")


def cache_dir() -> Path:
    """Return PYSTANPF_CACHE, or else the user's cache folder."""
    folder = os.environ.get("PYSTANPF_CACHE") or platformdirs.user_cache_dir("pystanpf")
    return Path(folder).expanduser().absolute()


def entry_path(kind: str, *inputs: object) -> Path:
    """Return where the product of ``inputs`` belongs, whether or not it is there yet."""
    digest = hashlib.sha256(json.dumps(inputs, sort_keys=True, default=str).encode())
    return cache_dir() / kind / digest.hexdigest()[:24]


def ensure(entry: Path, make: Callable[[Path], Path], *, progress: bool = False) -> Path:
    """Return ``entry``, making it first if need be.

    ``make`` gets an empty scratch folder, and returns the folder in it that becomes the entry.
    """
    if entry.exists():
        return entry
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        lock = _acquire(entry, progress)
    except OSError as error:
        raise BuildError(
            f"Cannot write to the build cache {cache_dir()} ({error.strerror}). "
            "Set the environment variable PYSTANPF_CACHE to a writable folder."
        ) from None
    with contextlib.ExitStack() as stack:
        stack.callback(lock.release)
        if not entry.exists():
            # A killed build's compilers may still be writing, so its folder is never reused.
            for leftover in entry.parent.glob(f"{entry.name}.scratch-*"):
                shutil.rmtree(leftover, ignore_errors=True)
            scratch = Path(tempfile.mkdtemp(prefix=f"{entry.name}.scratch-", dir=entry.parent))
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            make(scratch).rename(entry)
    return entry


def _acquire(entry: Path, progress: bool) -> filelock.BaseFileLock:
    lock = filelock.FileLock(entry.with_suffix(".lock"))
    try:
        lock.acquire(timeout=2)
    except filelock.Timeout:
        if progress:
            print("pystanpf: waiting for the same build in another process", file=sys.stderr)
        lock.acquire()
    return lock


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    """Write each text to its path relative to ``folder``."""
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="\n")


def cache_size() -> int:
    """Return the bytes that the cache holds."""
    total = 0
    for kind in _KINDS:
        for folder, _, names in os.walk(cache_dir() / kind):
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    total += os.lstat(os.path.join(folder, name)).st_size
    return total


def clear_cache() -> None:
    """Remove every entry, and nothing else that the folder may hold."""
    for kind in _KINDS:
        for path in (cache_dir() / kind).glob("?" * 24 + "*"):
            if not re.fullmatch(r"[0-9a-f]{24}(\..*)?", path.name) or path.suffix == ".lock":
                continue
            # The lock spares a build in progress, and the rename leaves no half of an entry.
            entry = path.with_name(path.name[:24])
            with (
                filelock.FileLock(entry.with_suffix(".lock")),
                contextlib.suppress(FileNotFoundError),
            ):
                if path.is_dir():
                    shutil.rmtree(path.rename(entry.with_suffix(f".scratch-{uuid.uuid4().hex}")))
                else:
                    path.unlink()
