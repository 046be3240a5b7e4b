"""Writing a file so that it is either whole or untouched, and a stream so that it only grows."""

import contextlib
import os
import re
import secrets
import shutil
import sys
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from pcjax._core.terminal import printable

FilePath: TypeAlias = str | os.PathLike[str]
_BINARY = (
    ".xlsx .xlsm .xlsb .xls .ods .docx .doc .pptx .parquet .pq .feather .sav .zsav .dta .sas7bdat "
    ".xpt .rds .rda .rdata .npz .npy .pkl .gz .bz2 .xz .zst .zip .pdf .png .jpg .jpeg"
)
# The commands' studies are pcjax's own, so they are stored whatever arrays they hold.
STORING_STUDIES = ContextVar("storing_studies", default=False)


def check_text_name(path: str | os.PathLike, instead: str) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in _BINARY.split():
        raise ValueError(f"{path} would hold text, which is no {suffix} file. End it in {instead}.")


def _descriptor(path: str | os.PathLike) -> int | None:
    """The open stream that this path stands for. Opening it afresh would lose its place."""
    if numbered := re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", os.path.abspath(path)):
        return int(numbered[1])
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


def is_stream(path: str | os.PathLike) -> bool:
    return _descriptor(path) is not None or Path(path).is_fifo() or Path(path).is_char_device()


def _append(path: str | os.PathLike, content: str | bytes) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    descriptor = _descriptor(path)
    with open(path if descriptor is None else os.dup(descriptor), "ab") as stream:
        if isinstance(content, str):
            content = (printable(content) if stream.isatty() else content).encode()
        stream.write(content)


def write_atomically(path: str | os.PathLike, content: str | bytes) -> None:
    if is_stream(path):
        return _append(path, content)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def cache_folder(name: str) -> Path | None:
    """Where compiled programs are kept. Loading one runs it, so only this user may write there."""
    chosen = os.environ.get("PCJAX_CACHE")
    if chosen in ("", "0", "off"):
        return None
    try:
        home = None if chosen else os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(chosen or Path(home or "", "pcjax"), name)
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        state = folder.stat()
    except (OSError, RuntimeError):  # no home, or one that cannot be written
        return None
    shared = hasattr(os, "getuid") and (state.st_uid != os.getuid() or state.st_mode & 0o022)
    return None if shared or not os.access(folder, os.W_OK) else folder
