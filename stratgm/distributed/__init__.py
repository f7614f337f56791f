"""Where the steps of a fit run."""

__all__: list[str] = []
