"""An Ethernet switch that delays every frame: ``python switch.py PORTS SECONDS``.

Its ports are the TAP devices port0, port1, and so on. A number on its standard input cuts that
port off, and the end of the input ends it. Not every kernel has netem, which would do the same.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


def open_port(number):
    port = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(port, TUNSETIFF, struct.pack("16sH", b"port%d" % number, TAP_WITHOUT_HEADER))
    return port


def main(count, delay):
    ports = [open_port(number) for number in range(count)]
    live, port_of, frames = list(ports), {}, deque()
    print("ready", flush=True)
    while True:
        wait = max(0.0, frames[0][0] - time.monotonic()) if frames else None
        for source in select.select([0, *live], [], [], wait)[0]:
            if source == 0:
                if not (line := os.read(0, 16)):
                    return
                live.remove(ports[int(line)])
            else:
                frame = os.read(source, 2**16)
                port_of[frame[6:12]] = source
                frames.append((time.monotonic() + delay, source, frame))
        while frames and frames[0][0] <= time.monotonic():
            _, source, frame = frames.popleft()
            for port in live:
                if port != source and port_of.get(frame[:6], port) == port:
                    with suppress(OSError):  # it is not up yet
                        os.write(port, frame)


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]))
