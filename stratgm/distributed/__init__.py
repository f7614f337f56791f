"""Where the steps of a fit run."""

from stratgm.distributed._ray import RayBackend

__all__ = ["RayBackend"]
