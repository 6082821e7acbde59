"""The cache of compiled programs on disk. Whatever goes wrong here costs time and nothing else.

An entry is a file named by its key: a checksum, and then the content. Entries are machine code,
so they are read only from a folder that no other user can write.
"""

import contextlib
import hashlib
import os
import stat
import uuid
from pathlib import Path

from jaxlik.errors import ModelError

_DEFAULT_MEGABYTES = 500.0
_SUFFIX = ".program"
_DRAFT = ".draft"
_CHECKSUM_BYTES = 32


def _capacity() -> float:
    """The most bytes to keep. 0 turns the cache off."""
    given = os.environ.get("JAXLIK_CACHE_MB") or _DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(given) >= 0:
            return 1e6 * float(given)
    raise ModelError(
        f"JAXLIK_CACHE_MB is {given!r}. Set it to the cache's size in megabytes, or to 0 for none."
    )


def _folder() -> Path:
    import platformdirs

    chosen = os.environ.get("JAXLIK_CACHE_DIR")
    base = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxlik", False)
    return base / "programs"


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # On Windows a user's profile is private as a whole.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def is_on() -> bool:
    return _capacity() > 0


def read(key: str) -> bytes | None:
    """An entry's content, if it is there, whole and trustworthy."""
    with contextlib.suppress(OSError, RuntimeError):
        path = _folder() / (key + _SUFFIX)
        with open(path, "rb") as file:
            if not (_is_private(path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # The entries that were used longest ago are dropped first.
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Add an entry, which appears whole or not at all, and keep the folder within its capacity."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()) or len(content) > _capacity():
            return
        draft = folder / (uuid.uuid4().hex + _DRAFT)
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, folder / (key + _SUFFIX))
        finally:
            draft.unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    entries = []
    for entry in os.scandir(folder):
        if entry.name.endswith((_SUFFIX, _DRAFT)):  # A killed process can leave a draft behind.
            with contextlib.suppress(FileNotFoundError):  # Another process is trimming too.
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    room = _capacity()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            Path(path).unlink(missing_ok=True)
