"""Keeps a test's process on the loopback interface."""

import sys


def refuse_outside(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and isinstance(
        arguments[1], tuple
    ):
        host = arguments[1][0]
        if host not in ("127.0.0.1", "localhost", "::1"):
            raise RuntimeError(f"tests stay on loopback, but {event} was given {host!r}")


sys.addaudithook(refuse_outside)
