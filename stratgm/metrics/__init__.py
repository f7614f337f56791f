"""How well a fitted model recovers a known one."""

__all__: list[str] = []
