"""Write a file whole or not at all."""

import shutil
import uuid
from pathlib import Path


def write_whole(path: Path, text: str) -> None:
    """If the disk is full, or the user interrupts, any old file stays as it was."""
    if path.exists() and not path.is_file():  # such as a pipe
        path.write_text(text, "utf-8")
        return
    target = path.resolve()  # so that a link stays one
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to write {path.name!r} in.")
    if target.exists():
        target.open("a").close()  # a file that is read-only must refuse, as it would if it were written in place
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, "utf-8")
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
