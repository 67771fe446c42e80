"""Stands before the store, holds back each request, and counts. Bodies pass through the kernel."""

import fcntl
import os
import re
import socket
import threading
import time
from collections import Counter
from contextlib import suppress

_PIPE = 2**20


class Proxy:
    def __init__(self, address, store):
        self.delay, self._store = 0.0, store
        self.requests, self.bytes, self._lock = Counter(), Counter(), threading.Lock()
        self._listener = socket.create_server((address, 0), backlog=512)
        self.url = "http://{}:{}".format(*self._listener.getsockname())
        threading.Thread(target=self._accept, daemon=True).start()

    def reset(self, delay):
        self.delay, self.requests, self.bytes = delay, Counter(), Counter()

    def _accept(self):
        while True:
            client, server = self._listener.accept()[0], socket.create_connection(self._store)
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for way in ((self._requests, client, server), (self._answers, server, client)):
                threading.Thread(target=self._serve, args=way, daemon=True).start()

    def _serve(self, work, source, sink):
        pipe = os.pipe()
        fcntl.fcntl(pipe[1], fcntl.F_SETPIPE_SZ, _PIPE)
        with suppress(OSError):
            work(source, sink, pipe)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        for end in pipe:
            os.close(end)

    def _pass(self, source, sink, pipe, count, way):
        while count > 0 and (left := os.splice(source.fileno(), pipe[1], min(count, _PIPE))):
            count -= left
            with self._lock:
                self.bytes[way] += left
            while left:
                left -= os.splice(pipe[0], sink.fileno(), left)

    def _answers(self, server, client, pipe):
        self._pass(server, client, pipe, float("inf"), "read")

    def _requests(self, client, server, pipe):
        while seen := client.recv(2**14, socket.MSG_PEEK):
            if (end := seen.find(b"\r\n\r\n")) < 0:
                continue
            head = seen[: end + 4]
            assert b"chunked" not in head.lower(), "a body without a length cannot be counted"
            with self._lock:
                self.requests[head.split()[0].decode()] += 1
            time.sleep(self.delay)
            body = re.search(rb"(?i)\ncontent-length: *(\d+)", head)
            self._pass(client, server, pipe, len(head) + int(body[1] if body else 0), "written")
