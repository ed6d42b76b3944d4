"""The folder in which compiled programs outlive the process.

Loading a program runs its code, so a folder that another user can write is never used. An entry is one file: a
checksum, and then its content. It appears by a rename, and so is whole or absent, however many processes write at once.
Any failure of the disk only means that a program is compiled again.
"""

import contextlib
import hashlib
import logging
import os
import re
import stat
import tempfile
from pathlib import Path

import platformdirs

LARGEST_SIZE = 2 * 10**9  # bytes
_OUR_NAMES = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")  # the folder may hold other files, which we never touch
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_log = logging.getLogger("jaxopt_si")


def chosen_folder() -> Path | None:
    """Where the user wants them. It may not exist yet."""
    given = os.environ.get("JAXOPT_SI_CACHE_DIR")
    if given is not None:
        return Path(os.path.expanduser(given)) if given else None
    default = platformdirs.user_cache_path("jaxopt-si", appauthor=False)
    return default if default.is_absolute() else None  # the user has no home


def safe_folder() -> Path | None:
    """The chosen one, made if need be. None if it cannot be, or if it is not private."""
    folder = chosen_folder()
    if folder is None:
        return None
    try:
        for missing in reversed([one for one in (folder, *folder.parents) if not one.exists()]):
            missing.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        if _is_private(folder):
            return folder
        _log.info("Compiled programs are not kept, as other users can write to %s", folder)
    except OSError as error:
        _log.info("Compiled programs are not kept: %s", error)
    return None


def _is_private(folder: Path) -> bool:
    """Whether nobody else can write in it, or put another folder in its place."""
    if not hasattr(os, "getuid"):  # on Windows, a user's own folders are private
        return True

    def is_guarded(parent: os.stat_result) -> bool:
        is_shared = parent.st_mode & stat.S_IWOTH or (parent.st_mode & stat.S_IWGRP and parent.st_gid != os.getgid())
        return parent.st_uid in (0, os.getuid()) and bool(not is_shared or parent.st_mode & stat.S_ISVTX)

    return _is_own(folder.stat()) and all(is_guarded(parent.stat()) for parent in folder.parents)


def _is_own(file: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (
        file.st_uid == os.getuid() and not file.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(folder: Path, key: str) -> bytes | None:
    """None unless the entry is there, and whole."""
    path = folder / f"{key}.program"
    try:
        if not _is_own(path.stat()):
            return None
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):  # a read-only folder still serves
        os.utime(path)
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(key, content) else None


def write(folder: Path, key: str, content: bytes) -> None:
    try:
        descriptor, unfinished = tempfile.mkstemp(prefix=f"{key}.program.", dir=folder)  # which only we can read
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(unfinished, folder / f"{key}.program")
        finally:
            Path(unfinished).unlink(missing_ok=True)
        shrink(folder, LARGEST_SIZE)
    except OSError as error:
        _log.info("A compiled program was not kept: %s", error)


def entries(folder: Path) -> dict[Path, os.stat_result]:
    """They include what a process left when it was killed in mid-write."""
    found = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        if _OUR_NAMES.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process has just removed it
                found[path] = path.stat()
    return found


def shrink(folder: Path, most_bytes: int) -> None:
    """The entries whose last use is longest ago go first."""
    size = 0
    for path, file in sorted(entries(folder).items(), key=lambda entry: -entry[1].st_mtime_ns):
        size += file.st_size
        if size > most_bytes or not most_bytes:
            path.unlink(missing_ok=True)
