"""A relay on loopback to a test's own server: a network that the test can cut."""

import selectors
import socket
import threading
from contextlib import suppress


class Relay:
    """While it is cut, bytes vanish. When it is mended, the connections that lost any are closed."""

    def __init__(self, port):
        self._port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}/0"
        self._selector, self._peers, self._broken = selectors.DefaultSelector(), {}, set()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._cut, self._ended, self._thread = False, False, threading.Thread(target=self._run)

    def cut(self):
        self._cut = True

    def mend(self):
        self._cut = False

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._ended = True
        self._thread.join()
        for end in [self._listener, *self._peers, self._selector]:
            end.close()

    def _run(self):
        while not self._ended:
            while self._broken and not self._cut:
                self._close(self._broken.pop())
            for key, _ in self._selector.select(0.05):
                if key.fileobj is self._listener:
                    self._accept()
                elif key.fileobj in self._peers and not self._forward(key.fileobj):
                    self._close(key.fileobj)

    def _accept(self):
        ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
        for end, peer in (ends, ends[::-1]):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._peers[end] = peer
            self._selector.register(end, selectors.EVENT_READ)

    def _forward(self, end):
        with suppress(OSError):
            data = end.recv(1 << 16)
            if self._cut:
                self._broken.add(end)
            else:
                self._peers[end].sendall(data)
            return bool(data)
        return False

    def _close(self, end):
        for each in (end, self._peers[end]) if end in self._peers else ():
            self._selector.unregister(each)
            del self._peers[each]
            each.close()
