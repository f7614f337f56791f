"""Which Ray cluster a fit runs on, and the connection to it.

A session that the caller opened is used as it is. Otherwise this process is connected only while
a fit runs, so the caller's own `ray.init` works at any other time. The private cluster is a
child process that outlives the connections and ends with this process.
"""

import atexit
import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import urlsplit

from stratgm.distributed._backend import count_jobs
from stratgm.distributed._local_cluster import LocalCluster

# Importing Ray and connecting to it set these.
_SET_BY_RAY = ("RAY_CLIENT_MODE", "PYTHONBREAKPOINT")
# Ray can crash if it answers a message while it shuts down, and such messages follow the release
# of actors and objects. Its own exit hook pauses too, though only at the interpreter's end.
SETTLE_SECONDS = 0.2

_lock = threading.RLock()
_users = 0
_connection = ExitStack()
_private: LocalCluster | None = None
_on_private = False
_holds: list[ExitStack] = []
_idle: list[Any] = []  # the crews that wait for the next fit


@contextmanager
def session(address: str | None, timeout: float) -> Iterator[None]:
    """Be connected inside the context. It may be nested, and entered by several threads."""
    global _users
    with _lock:
        with _environment({}):
            import ray
        if not ray.is_initialized():
            _connection.enter_context(_connected(address or os.getenv("RAY_ADDRESS"), timeout))
        elif address is not None:
            _check_same_cluster(address)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _connection.close()


def hold(address: str | None, timeout: float) -> None:
    """Stay connected, and keep the actors of finished fits, until `let_go`."""
    with _lock:
        stack = ExitStack()
        stack.enter_context(session(address, timeout))
        _holds.append(stack)


def let_go() -> None:
    with _lock, _holds.pop():
        if not _holds:
            release_idle()


def keep_idle(crew: Any) -> bool:
    """Take over a crew if the session is held."""
    with _lock:
        if _holds:
            crew.clear()
            _idle.append(crew)
        return bool(_holds)


def take_idle(suits: Callable[[Any], bool]) -> Any:
    """Hand over a crew that suits, or None."""
    with _lock:
        crew = next(filter(suits, _idle), None)
        if crew is not None:
            _idle.remove(crew)
        return crew


def release_idle() -> None:
    """Free the resources of the kept crews. Whatever waits for resources must call this."""
    while crew := take_idle(lambda _: True):
        crew.release()


def is_private() -> bool:
    """Whether the connection is to the private cluster, which can never grow."""
    return _on_private


def close_private() -> None:
    global _private
    with _lock:
        if _private is not None:
            _private.close()
        _private = None


atexit.register(close_private)


@contextmanager
def _connected(address: str | None, timeout: float) -> Iterator[None]:
    global _private, _on_private
    if address and address != "local":
        _check_reachable(address, timeout)
        with _initialized(address):
            yield
        return
    if _private is None or not _private.is_alive():
        close_private()
        _private = LocalCluster(count_jobs(None))
    _on_private = True
    try:
        with joined(_private):
            yield
    finally:
        _on_private = False


@contextmanager
def joined(cluster: LocalCluster) -> Iterator[None]:
    """Be connected to a local cluster, with its token and listening on loopback only."""
    with _environment({}):
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    def read_again() -> None:
        """Ray reads the mode of authentication and the token only once."""
        Config.initialize("")
        AuthenticationTokenLoader.instance().reset_cache()

    was_enabled = ray_constants.ENABLE_RAY_CLUSTER  # the switch for loopback, read at import
    try:
        with _environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": cluster.token}):
            read_again()
            ray_constants.ENABLE_RAY_CLUSTER = False
            with _initialized(cluster.address):
                yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = was_enabled
        read_again()


@contextmanager
def _initialized(address: str) -> Iterator[None]:
    """Connect, and afterwards undo what that did to this process."""
    import ray

    logger, handler = logging.getLogger("ray"), signal.getsignal(signal.SIGTERM)
    level = logger.level
    with _environment({}):
        try:
            ray.init(address, logging_level=logging.ERROR)
            yield
        finally:
            with _uninterrupted():  # half a disconnection would abort the next fit
                time.sleep(SETTLE_SECONDS)
                ray.shutdown()
                logger.setLevel(level)
                if handler is not None and threading.current_thread() is threading.main_thread():
                    signal.signal(signal.SIGTERM, handler)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the end. Only the main thread ever receives it."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in (*values, *_SET_BY_RAY)}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError(f"address must be 'auto' or 'host:port', not {address!r}")


def _check_reachable(address: str, timeout: float) -> None:
    """Ray itself would try for many minutes."""
    if address == "auto":
        return
    try:
        socket.create_connection(_host_and_port(address), timeout).close()
    except OSError as error:
        raise ConnectionError(
            f"no Ray cluster answers at {address} ({error}); check the address and the firewall"
        ) from None


def _check_same_cluster(address: str) -> None:
    import ray

    if not _on_private and (address in ("auto", "local") or "://" in address):
        return
    current = ray.get_runtime_context().gcs_address
    if address not in ("auto", "local"):
        (host, port), (own_host, own_port) = _host_and_port(address), _host_and_port(current)
        if port == own_port and (host == own_host or _is_same_host(host, own_host)):
            return
    if address != "local":
        raise ValueError(
            f"address is {address!r}, but this process is already connected to the Ray cluster "
            f"at {current}; leave address out, or call ray.shutdown() first"
        )


def _is_same_host(first: str, second: str) -> bool:
    try:
        a, b = ({info[4][0] for info in socket.getaddrinfo(h, None)} for h in (first, second))
    except OSError:
        return False
    return bool(a & b or a & {"127.0.0.1", "::1"})
