"""Files that appear whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path


def check_destination(path: Path) -> None:
    path = path.resolve()
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is a device or a pipe. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")


def write_whole(path: Path, content: bytes) -> None:
    """An existing file passes its permissions on, and is replaced only once the new is on disk."""
    check_destination(path)
    path = path.resolve()  # write through a symbolic link, not over it
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.exists():
                _copy_permissions(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        advice = "Nothing was changed. Try again with room and permission, or elsewhere than"
        raise OSError(error.errno, f"{error.strerror or error}. {advice}", str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """As far as this user, and this file system, may set them."""
    if hasattr(os, "chown"):
        for owner_and_group in (-1, old.stat().st_gid), (old.stat().st_uid, -1):
            with suppress(OSError):
                os.chown(new, *owner_and_group)
    with suppress(PermissionError):
        shutil.copystat(old, new)  # unlike copymode, it copies access control lists
