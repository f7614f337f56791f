"""Random ground-truth models with known networks, and recordings drawn from them."""

__all__: list[str] = []
