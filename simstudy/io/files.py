"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import hashlib
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from simstudy.core.errors import PACKAGE_DIR, IncompleteError, InputError
from simstudy.core.limits import MAX_FILE_BYTES
from simstudy.io import system
from simstudy.io.messages import argument

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def bundled(folder: str) -> Path:
    """`designs` or `cluster`: inside the package in a wheel, beside it in a checkout."""
    installed = PACKAGE_DIR / "_bundled" / folder
    return installed if installed.is_dir() else PACKAGE_DIR.parent / folder


def read_bytes(path: Path) -> bytes:
    """The contents of a file that a user named."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    return raw


def unicode_encoding(raw: bytes) -> str:
    """The Unicode encoding that a file's first bytes point to."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark: the zeros of ASCII characters
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def read_text(path: Path) -> str:
    """A TOML or Python file's text, with plain line ends."""
    raw = read_bytes(path)
    try:
        text = raw.decode(unicode_encoding(raw))
    except UnicodeDecodeError as error:
        lines = raw.decode("utf-8", errors="replace").splitlines()
        # A code page cannot be told from a few bytes, but in comments it does not matter.
        for number, line in enumerate(lines, 1):
            before, found, _ = line.partition("\ufffd")
            if found and ("#" not in before or before[: before.index("#")].count('"') % 2):
                raise InputError(
                    f"{path}: line {number} is not UTF-8 ({error.reason}). Save the file as UTF-8."
                ) from None
        text = "\n".join(lines)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except InputError:
        raise
    except ValueError:  # Python's own limit
        raise InputError(f"{path}: a number has thousands of digits. Shorten it.") from None


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn a full disk or a missing permission into a message."""
    try:
        yield
    except OSError as error:
        raise IncompleteError(
            f"cannot write to {place}: {error.strerror or error}. Finished work is kept: "
            "free some space or mend the permissions, and run the command again."
        ) from None


def write_atomically(path: Path, content: bytes, mode: int = 0o666) -> None:
    """Readers see the old file or the new one, whatever happens to this process."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        system.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_each(files: Mapping[Path, bytes]) -> None:
    """Each file atomically, and several at a time, so that they wait for the disk together."""
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(write_atomically, files, files.values()))


def write_json(path: Path, value: object) -> None:
    write_atomically(path, (json.dumps(value, indent=1, default=str) + "\n").encode())


def read_json(path: Path) -> dict[str, Any] | None:
    """A JSON file of our own, or None if it is missing or damaged."""
    try:
        value = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return value if isinstance(value, dict) else None


def file_hash(path: Path) -> str:
    return hashlib.sha256(read_bytes(path)).hexdigest()


def check_format(found: object, newest: int, place: Path) -> None:
    if not isinstance(found, int) or found > newest:
        raise InputError(
            f"{place} has format {found}, from a newer simstudy; this one reads up to format "
            f"{newest}. Upgrade simstudy, or give another {argument('workspace')}. "
            "Nothing was changed."
        )
