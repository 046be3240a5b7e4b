"""Which source this process runs. It is loaded with the package, and so must stay light."""

import functools
import hashlib
import os
import uuid

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def _source_files() -> list[tuple[str, int, int]]:
    """Each one's path, size and time of change."""
    paths = (
        os.path.join(folder, name)
        for folder, _, names in os.walk(_PACKAGE)
        for name in names
        if name.endswith(".py")
    )
    try:
        return sorted((path, (s := os.stat(path)).st_size, s.st_mtime_ns) for path in paths)
    except OSError:  # an upgrade is under way
        return []


_AT_IMPORT, _THIS_PROCESS = _source_files(), uuid.uuid4().hex


def source_changed() -> bool:
    """Whether pcjax was edited or upgraded since import. The code that runs is then a mixture."""
    return not _AT_IMPORT or _source_files() != _AT_IMPORT


@functools.cache
def _digest() -> str:
    import jax

    digest = hashlib.sha256(jax.__version__.encode())
    for path, _, _ in _AT_IMPORT:
        with open(path, "rb") as file:
            digest.update(file.read())
    return digest.hexdigest()


def installation() -> str:
    """Another pcjax or JAX traces the same work to another program."""
    return _THIS_PROCESS if source_changed() else _digest()
