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
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import filelock
import platformdirs

from pystanpf.toolchain.errors import BuildError

_KINDS = ("header", "hosts", "units", "models", "installed", "tests")


def cache_dir() -> Path:
    """Return PYSTANPF_CACHE, or else the user's cache folder."""
    folder = os.environ.get("PYSTANPF_CACHE") or platformdirs.user_cache_dir("pystanpf")
    return Path(folder).expanduser().absolute()


def digest(*inputs: object) -> str:
    """Return a hash of ``inputs``, which are JSON's types or anything with a telling `str`."""
    return hashlib.sha256(json.dumps(inputs, sort_keys=True, default=str).encode()).hexdigest()[:24]


def entry_path(kind: str, *inputs: object) -> Path:
    """Return where the product of ``inputs`` belongs, whether or not it is there yet."""
    return cache_dir() / kind / digest(*inputs)


def ensure(entry: Path, make: Callable[[Path], Path], *, progress: bool = False) -> Path:
    """Return ``entry``, making it first if need be.

    ``make`` gets an empty scratch folder, and returns the folder in it that becomes the entry.
    """
    if entry.exists():
        return entry
    with locked(entry, progress=progress):
        if not entry.exists():
            # A killed build's compilers may still be writing, so its folder is never reused.
            for leftover in entry.parent.glob(f"{entry.name}.scratch-*"):
                shutil.rmtree(leftover, ignore_errors=True)
            scratch = _scratch_path(entry)
            scratch.mkdir()
            try:
                make(scratch).rename(entry)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
    return entry


def _scratch_path(entry: Path) -> Path:
    return entry.with_suffix(f".scratch-{uuid.uuid4().hex[:8]}")


@contextlib.contextmanager
def locked(entry: Path, *, progress: bool = False) -> Iterator[None]:
    """Hold ``entry``'s lock against other threads and processes. It ends with its process."""
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(entry.with_suffix(".lock"))
        try:
            lock.acquire(timeout=2)
        except filelock.Timeout:
            if progress:
                print("pystanpf: waiting for another build to finish", file=sys.stderr)
            lock.acquire()
    except OSError as error:
        raise BuildError(
            f"Cannot write to the build cache {cache_dir()} ({error.strerror}). "
            "Set the environment variable PYSTANPF_CACHE to a writable folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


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
        for path in list((cache_dir() / kind).glob("*")):
            if not re.fullmatch(r"[0-9a-f]{24}(\.(a|log|scratch-\w+))?", path.name):
                continue
            if path.is_file():
                path.unlink(missing_ok=True)
                continue
            # The lock waits for a build in progress, and the rename leaves no half of an entry.
            with locked(path), contextlib.suppress(FileNotFoundError):
                shutil.rmtree(path.rename(_scratch_path(path)))
