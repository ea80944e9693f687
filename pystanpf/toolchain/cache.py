"""The build cache: folders named after a hash of everything that went into them.

An entry is filled in a scratch folder and renamed into place, so it is complete or absent. An
edited model is a new entry, which a running process can load beside the old one.

After each build, the entries that have gone longest unused are removed until the cache fits its
limit. Each process lists the entries that it has used in a file under holders/, and keeps a lock
beside it while it lives. Those entries stay.
"""

import contextlib
import functools
import hashlib
import json
import math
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

_KINDS = ("stan", "header", "hosts", "units", "models", "installed", "tests")
_OURS = re.compile(r"[0-9a-f]{24}(\.(a|log|scratch-\w+))?")
_DEFAULT_LIMIT_GB = 5.0


def cache_dir() -> Path:
    """Return PYSTANPF_CACHE, or else the user's cache folder."""
    folder = os.environ.get("PYSTANPF_CACHE") or platformdirs.user_cache_dir("pystanpf")
    return Path(folder).expanduser().absolute()


def cache_limit() -> float:
    """Return the most bytes that the cache keeps: PYSTANPF_CACHE_GB, or else 5 GB."""
    given = os.environ.get("PYSTANPF_CACHE_GB") or _DEFAULT_LIMIT_GB
    try:
        limit = float(given)
    except ValueError:
        limit = math.nan
    if not limit >= 0:
        raise ValueError(f"PYSTANPF_CACHE_GB must be a number of gigabytes, not {given!r}.")
    return limit * 1e9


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
    if hold(entry):
        return entry
    limit = cache_limit()
    with locked(entry, progress=progress):
        if not entry.exists():
            with _scratch(entry) as scratch:
                make(scratch).rename(entry)
    with contextlib.suppress(OSError):  # such as another user's entry
        _evict(limit)
    return entry


def upgrade(file: Path, make: Callable[[Path], Path], *, progress: bool = False) -> None:
    """Replace a ``file`` of an entry, once, by one that does all that it did and more.

    ``make`` gets an empty scratch folder, and returns the new file in it.
    """
    entry, done = file.parent, file.with_name(f"{file.name}.upgraded")
    if done.exists():
        return
    with locked(entry, progress=progress):
        if not done.exists():
            with _scratch(entry) as scratch:
                os.replace(make(scratch), file)
            done.touch()


@contextlib.contextmanager
def _scratch(entry: Path) -> Iterator[Path]:
    # A killed build's compilers may still be writing, so its folder is never reused.
    for leftover in entry.parent.glob(f"{entry.name}.scratch-*"):
        shutil.rmtree(leftover, ignore_errors=True)
    scratch = _scratch_path(entry)
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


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


def hold(entry: Path) -> bool:
    """Keep ``entry`` from eviction while this process lives, and return whether it exists yet."""
    with contextlib.suppress(OSError):  # A read-only cache still serves what it has.
        with _census() as holders:
            key = os.getpid(), holders
            if key not in _holders or not _holders[key][0].exists():
                _held_names(holders)  # which clears away the dead
                listing = holders / f"{uuid.uuid4().hex}.txt"
                lock = filelock.FileLock(listing.with_suffix(".lock"), thread_local=False)
                lock.acquire()
                _holders[key] = listing, lock, set()
            listing, _, names = _holders[key]
            if (name := _key(entry)) not in names:
                with listing.open("a", encoding="utf-8") as out:
                    print(name, file=out)
                names.add(name)
        os.utime(entry)
    return entry.exists()


# By process, since a fork inherits this, and by cache.
_holders: dict[tuple[int, Path], tuple[Path, filelock.BaseFileLock, set[str]]] = {}


def _key(path: Path) -> str:
    """The same for an entry, its scratch folders and its log."""
    return path.name.partition(".")[0]


@contextlib.contextmanager
def _census() -> Iterator[Path]:
    """Return the folder of holders, while no other thread or process holds or evicts anything."""
    holders = cache_dir() / "holders"
    holders.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(cache_dir() / "holders.lock"):
        yield holders


def _held_names(holders: Path) -> set[str]:
    """Return what live processes hold, and forget the others."""
    names: set[str] = set()
    ours = {listing for listing, _, _ in _holders.values()}
    for listing in list(holders.glob("*.txt")):
        if listing in ours or _is_locked(listing.with_suffix(".lock")):
            names.update(listing.read_text(encoding="utf-8").split())
        else:
            listing.unlink()
            listing.with_suffix(".lock").unlink(missing_ok=True)
    return names


def _is_locked(file: Path) -> bool:
    try:
        with filelock.FileLock(file, timeout=0):
            return False
    except OSError:  # a time-out, or another user's lock
        return True


def _evict(limit: float) -> None:
    sizes = {path: (_size if path.suffix else _entry_size)(path) for path in _contents()}
    excess = sum(sizes.values()) - limit
    if excess <= 0:
        return
    doomed = []
    with _census() as holders:
        held = _held_names(holders)
        idle = [path for path in sizes if _key(path) not in held and path.exists()]
        for path in sorted(idle, key=os.path.getmtime):
            if excess > 0:
                excess -= sizes[path]
                doomed.append(path.rename(_scratch_path(path)))  # which leaves no half of an entry
    for path in doomed:
        _remove(path)


def _contents() -> list[Path]:
    """Return the entries, the logs and the scratch folders, and nothing that is not ours."""
    paths = (path for kind in _KINDS for path in (cache_dir() / kind).glob("*"))
    return [path for path in paths if _OURS.fullmatch(path.name)]


def _size(path: Path) -> int:
    files = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]
    total = 0
    for file in files if path.is_dir() else [str(path)]:
        with contextlib.suppress(FileNotFoundError):
            total += os.lstat(file).st_size
    return total


# A finished entry keeps about its size, and the copy of Stan has many thousands of files.
_entry_size = functools.cache(_size)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def cache_size() -> int:
    """Return the bytes that the cache holds."""
    return sum(map(_size, _contents()))


def clear_cache() -> None:
    """Remove every entry, and nothing else that the folder may hold."""
    for path in _contents():
        if path.is_file():
            path.unlink(missing_ok=True)
            continue
        # The lock waits for a build in progress, and the rename leaves no half of an entry.
        with locked(path), contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path.rename(_scratch_path(path)))
