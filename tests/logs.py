"""What the library's logger says of routes and refits."""

import collections
import contextlib
import logging


class Log(logging.Handler):
    """The λ that each route started on, the routes that fell back, and how many folds each method refitted."""

    def __init__(self):
        super().__init__()
        self.started, self.fallbacks, self.refits = collections.Counter(), set(), collections.Counter()

    @property
    def routes(self):
        return set(self.started)

    def emit(self, record):
        if hasattr(record, "route"):
            self.started[record.route] += record.count
        self.fallbacks |= {record.fallback} if hasattr(record, "fallback") else set()
        if getattr(record, "done", 0):
            self.refits[record.refit] += record.done


@contextlib.contextmanager
def logged():
    logger, handler = logging.getLogger("alojax"), Log()
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
