"""Reading files as people save them, and writing files so that a crash loses nothing."""

from __future__ import annotations

import codecs
import errno
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

from opacity_model.errors import ModelError
from opacity_model.limits import MAX_FILE_BYTES

StrPath = str | os.PathLike[str]
_NOT_ALLOWED = (errno.EACCES, errno.EPERM, errno.EROFS)
_MOST_LINKS = 40

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: StrPath, limit: int = MAX_FILE_BYTES) -> bytes:
    """The file's contents. Raises `ModelError` if it cannot be read or has more than `limit` bytes."""
    try:
        with open(path, "rb") as stream:
            data = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"{os.fspath(path)}: cannot be read ({cause}). Check the path.") from None
    if len(data) > limit:
        raise ModelError(f"{os.fspath(path)}: the file is larger than the limit of {limit:,} bytes.")
    return data


def read_text(path: StrPath, limit: int = MAX_FILE_BYTES) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or else the Western Windows code page."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ModelError(f"{os.fspath(path)}: this is not a text file, or it is damaged. Save it as UTF-8 text.")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    """The text without a byte-order mark or a DOS end mark, and with a line feed for every line end."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def what_to_check(error: OSError) -> str:
    """Advice that fits the reason why a file could not be written."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Check the free space."
    return "Check that you may write there." if error.errno in _NOT_ALLOWED else "Check the path."


def _open_as(path: StrPath) -> int | None:
    """The descriptor of this process that the path leads to, as /dev/stdout and /dev/fd/3 do."""
    link = os.path.abspath(path)
    with suppress(OSError):
        for _ in range(_MOST_LINKS):
            folder, name = os.path.split(link)
            if re.fullmatch("[0-9]{1,9}", name) and os.path.realpath(folder) == os.path.realpath("/dev/fd"):
                return int(name)
            link = os.path.join(folder, os.readlink(link))
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


def write_atomically(path: StrPath, content: str | bytes) -> None:
    """Leave the file with its old contents or the new, never a part. Text goes out as UTF-8. Raises `OSError`."""
    data = content.encode() if isinstance(content, str) else content
    if (descriptor := _open_as(path)) is not None:
        # Replacing the file behind /dev/stdout would erase the log that it is being appended to.
        try:
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        return
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device must be written to, not replaced. A folder raises here.
        Path(path).write_bytes(data)
        return
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name[:50]}.{os.urandom(6).hex()}.tmp")
    try:
        with open(scratch, "xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if scratch.exists():
            scratch.unlink()
