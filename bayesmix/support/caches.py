"""Somewhere for the dependencies' caches, if the home folder cannot be written. Import this before them.

PyTensor and ArviZ 0.x fail to import without one, as in a locked-down container.
"""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def _can_write(folder: Path) -> bool:
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _is_compiledir_chosen(home: Path) -> bool:
    settings = os.environ.get("PYTENSOR_FLAGS", "")
    for name in os.environ.get("PYTENSORRC", str(home / ".pytensorrc")).split(os.pathsep):
        with suppress(OSError):
            settings += Path(os.path.expanduser(name)).read_text(errors="replace")
    return "compiledir" in settings


def _provide() -> None:
    home = Path(os.path.expanduser("~"))
    needs_cache = not _can_write(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache"))
    needs_compiledir = not (_can_write(home / ".pytensor") or _is_compiledir_chosen(home))
    if not (needs_cache or needs_compiledir):
        return
    folder = tempfile.mkdtemp(prefix="bayesmix-")  # never a shared one, since these caches hold code
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if needs_cache:
        os.environ["XDG_CACHE_HOME"] = folder
    if needs_compiledir:
        flags = [os.environ.get("PYTENSOR_FLAGS", ""), f"base_compiledir={folder}"]
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))


if sys.platform != "win32":  # there they go to the local application data
    with suppress(OSError):
        _provide()
