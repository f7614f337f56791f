"""From the ``backend`` and ``n_jobs`` arguments to objects."""

from numbers import Integral

from joblib import cpu_count

from stratgm.distributed._backend import Backend
from stratgm.distributed._local import LocalBackend


def as_backend(backend: str | Backend) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if backend == "local":
        return LocalBackend()
    raise ValueError(f"backend must be 'local', 'ray' or a RayBackend, not {backend!r}")


def count_jobs(n_jobs: int | None) -> int:
    """None and -1 mean all cores that this process may use, -2 all but one, and so on."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}")
    n_jobs = -1 if n_jobs is None else int(n_jobs)
    return n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs)
