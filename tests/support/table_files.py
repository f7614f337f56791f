"""Opening a table and selecting from it, in one call."""

from stratgm.tables import open_table

_SELECTION = ("columns", "numeric", "dates", "labels", "times", "drop_missing")


def read_table(path, **options):
    selection = {name: options.pop(name) for name in _SELECTION if name in options}
    return open_table(path, **options).select(**selection)
