"""From bytes in any code page to UTF-8 with plain line ends."""

import codecs
import re

from pcjax._core.errors import DataError
from pcjax._parsing.formats._ledger import Ledger

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(content: bytes, encoding: str | None, ledger: Ledger) -> tuple[str, str]:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8"), encoding or "utf-8"
    except LookupError:
        raise DataError(f"Unknown encoding={encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding is None and 0 not in head and not re.search(b"[\x81\x8d\x8f\x90\x9d]", content):
            ledger.warn(
                f"Line {line} is not UTF-8, so the file was read as Windows-1252. If accented "
                "labels look wrong, name the file's code page with encoding=."
            )
            return content.decode("cp1252"), "cp1252"
        raise DataError(
            f"Line {line} is not {encoding or 'UTF-8'} text. If this is a text file, name its "
            "code page with encoding=; otherwise give it the extension of its format."
        ) from None


def as_utf8(content: bytes | str, encoding: str | None, ledger: Ledger) -> bytes:
    used = "utf-8"
    if isinstance(content, bytes) and (encoding or not content.isascii() or 0 in content[:2000]):
        content, used = _decode(content, encoding, ledger)
    if isinstance(content, str):
        content = content.lstrip("\ufeff").encode()
    ledger.reading.form += f"{used} text"
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if 0 in content:
        raise DataError("This is not a text table. Export it as CSV, or restore its extension.")
    return content.rstrip(b"\x1a")
