"""Hold back other libraries' warnings and log lines, safely in threads.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads can leave each other's behind.
"""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_FILTERING = threading.RLock()
_LOG_LEVELS: list[int] = []  # the level that each open block found


@contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    """Add a filter that matches only in this thread, and only within the block, even if someone copies it."""
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in threads

    category: Any = InThisThread("Ignored", (Warning,), {})
    with _FILTERING:
        before: Any = warnings.filters
        warnings.filterwarnings("ignore", message, category)
        try:
            yield
        finally:
            threads.clear()
            after: Any = warnings.filters  # another list, if some thread is within catch_warnings
            for filters in before, after:
                with suppress(StopIteration):
                    filters.remove(next(entry for entry in filters if entry[2] is category))


@contextmanager
def quiet_log() -> Iterator[None]:
    """Silence PyMC's log. Whichever thread leaves last restores the level that the first one found."""
    logger = logging.getLogger("pymc")
    with _FILTERING:
        _LOG_LEVELS.append(logger.level)
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        with _FILTERING:
            logger.setLevel(_LOG_LEVELS.pop())
