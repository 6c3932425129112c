"""Files as values, so that any set of them can be noted and later put back exactly."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Optional

from sshdfilter.errors import Fault
from sshdfilter.resources import resource


class File(NamedTuple):
    text: str  # of a link, its target
    mode: int = 0o644
    link: bool = False


# None stands for no file.
Files = Mapping[str, Optional[File]]


def text_of(path: str) -> str:
    """Empty if it cannot be read."""
    try:
        return Path(path).read_bytes().decode(errors="surrogateescape")
    except OSError:
        return ""


def shipped(*parts: str, mode: int = 0o644, **blanks: str) -> File:
    """One of the package's own files, with each `@NAME@` filled in."""
    text = text_of(resource(*parts))
    if not text:
        raise Fault(f"{resource(*parts)} is missing; install the package again")
    for name, value in blanks.items():
        text = text.replace(f"@{name}@", value)
    return File(text, mode)


def look(path: str) -> File | None:
    try:
        mode = os.lstat(path).st_mode
        if stat.S_ISLNK(mode):
            return File(os.readlink(path), link=True)
        if not stat.S_ISREG(mode):
            raise Fault(f"{path} exists and is not a regular file; move it")
        return File(Path(path).read_bytes().decode(errors="surrogateescape"), stat.S_IMODE(mode))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise Fault(f"cannot read {path}: {error.strerror}") from error


def missing_folders(paths: Iterable[str]) -> list[str]:
    """Outermost first."""
    return sorted({str(up) for path in paths for up in Path(path).parents if not up.exists()})


def remove_if_empty(folders: Iterable[str]) -> None:
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            os.rmdir(folder)


def _replace(path: str, file: File) -> None:
    """All or nothing, even if the power fails: the next boot's sshd may depend on it."""
    for folder in missing_folders([path]):
        os.mkdir(folder)
        os.chmod(folder, 0o755)
    draft = Path(path).with_name(f".{Path(path).name}.new")
    draft.unlink(missing_ok=True)
    try:
        if file.link:
            draft.symlink_to(file.text)
        else:
            with open(draft, "xb") as stream:
                os.fchmod(stream.fileno(), file.mode)
                stream.write(file.text.encode(errors="surrogateescape"))
                stream.flush()
                os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def put(files: Files) -> None:
    """Makes each path hold what is given, in order."""
    for path, file in files.items():
        try:
            if look(path) == file:
                continue
            if file:
                _replace(path, file)
            else:
                os.unlink(path)
        except OSError as error:
            raise Fault(f"cannot change {path}: {error.strerror}") from error


def with_line(file: File | None, line: str) -> File:
    file = file or File("")
    if line in file.text.splitlines():
        return file
    gap = "\n" if file.text and not file.text.endswith("\n") else ""
    return file._replace(text=f"{file.text}{gap}{line}\n")


def without_line(file: File | None, line: str, original: File | None) -> File | None:
    """Keeps whatever else has changed since `with_line(original, line)`."""
    if file == with_line(original, line):
        return original
    return file and file._replace(text=file.text.replace(f"{line}\n", ""))
