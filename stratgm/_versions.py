"""Which release wrote a file, and whether that one is later than this.

A later release may add a class, an option or an attribute without a new format version. Only the
writer's own version then tells such a file from a damaged one.
"""

import re
from functools import cache
from importlib.metadata import version


@cache
def this_release() -> str:
    """What files have as ``written_by``."""
    return f"stratgm {version('stratgm')}"


def is_newer(written_by: object) -> bool:
    return _numbers(str(written_by)) > _numbers(this_release())


def _numbers(release: str) -> tuple[int, ...]:
    """Major, minor and patch; nothing for a text that names no release."""
    found = re.match(r"stratgm (\d+)\.(\d+)(?:\.(\d+))?", release)
    return tuple(map(int, found.groups("0"))) if found else ()
