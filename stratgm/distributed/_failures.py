"""Telling an error in the code that ran from the loss of the process that ran it."""

from typing import Any

import ray
from ray import exceptions

from stratgm.distributed._backend import WorkersLost

_LOSSES = (
    exceptions.RayActorError,
    exceptions.WorkerCrashedError,
    exceptions.NodeDiedError,
    exceptions.LocalRayletDiedError,
    exceptions.OutOfMemoryError,  # the memory monitor killed the process
    exceptions.ObjectLostError,
    exceptions.ActorPlacementGroupRemoved,
    exceptions.ActorUnschedulableError,
)


def fetch(references: Any, timeout: float | None = None) -> Any:
    """`ray.get`, but raising the remote code's own exception, caused by its traceback."""
    try:
        return ray.get(references, timeout=timeout)
    except exceptions.RayTaskError as error:
        cause = error.cause
        while isinstance(cause, exceptions.RayTaskError):  # an argument's task failed
            cause = cause.cause
        if isinstance(cause, _LOSSES):
            raise WorkersLost(str(cause)) from None
        if not isinstance(cause, Exception) or isinstance(cause, exceptions.RayError):
            raise  # it could not be pickled; Ray's error has its text
        raise cause from RemoteTraceback(str(error))
    except _LOSSES as error:
        raise WorkersLost(str(error)) from None


class RemoteTraceback(Exception):
    """Shows where in a worker an exception was raised."""
