"""An HTTP server of our own, which holds each request back until many wait, or a moment has passed."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from support import KEY, encoded, photo

from gpuwm import Watermarker, embed_dataset

_FILES, _ENOUGH = 130, 32


class _Server(ThreadingHTTPServer):
    request_queue_size = 256
    waiting = most = 0


class _Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        with server.changed:
            server.waiting += 1
            server.most = max(server.most, server.waiting)
            server.changed.notify_all()
            server.changed.wait_for(lambda: server.most >= _ENOUGH, timeout=2)
            server.waiting -= 1
        super().do_GET()

    def log_message(self, *_):
        pass


@contextmanager
def slow_store(folder):
    """Give the server, and a pattern for its pictures."""
    folder.mkdir()
    picture = encoded(photo("coffee", (128, 128)), "JPEG", quality=90)
    for number in range(_FILES):
        (folder / f"{number}.jpg").write_bytes(picture)
    with _Server(("127.0.0.1", 0), partial(_Handler, directory=folder)) as server:
        server.changed = threading.Condition()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server, f"http://127.0.0.1:{server.server_port}/{{0..{_FILES - 1}}}.jpg"
        finally:
            server.shutdown()


def most_in_flight(tmp_path, backend):
    with slow_store(tmp_path / "served") as (server, url):
        assert embed_dataset(url, tmp_path / "out", Watermarker(KEY, backend=backend), workers=1).marked == _FILES
        return server.most
