"""From the ``backend`` and ``n_jobs`` arguments to objects."""

from stratgm.distributed._backend import Backend, count_jobs
from stratgm.distributed._local import LocalBackend
from stratgm.distributed._ray import RayBackend

__all__ = ["as_backend", "count_jobs"]


def as_backend(backend: str | Backend) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if backend == "local":
        return LocalBackend()
    if backend == "ray":
        return RayBackend()
    raise ValueError(f"backend must be 'local', 'ray' or a RayBackend, not {backend!r}")
