"""The real binary, and a stand-in that gives the answers that the binary never would."""

import http.server
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from attrium import Entity

FIXTURES = Path(os.environ["FIXTURES"])
API_TOKEN = "api-token-of-the-client-tests"
ADMIN_TOKEN = "admin-token-of-the-client-tests"
SYNC_TOKEN = "sync-token-of-the-client-tests"

ANN = Entity("user", "ann")
BO = Entity("user", "bo")
CY = Entity("user", "cy")
PLAN = Entity("doc", "plan")
NOTES = Entity("doc", "notes")
BROKEN = Entity("memo", "broken")


def get(url, headers=None):
    """The status and the text of an answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        answer = opener.open(urllib.request.Request(url, headers=headers or {}), timeout=30)
    except urllib.error.HTTPError as refusal:
        answer = refusal
    with answer:
        return answer.status, answer.read().decode()


class Attrium:
    """A process of the binary. As a context manager, it is stopped at the end."""

    def __init__(self, command, project, *arguments, port=0):
        self._state = tempfile.TemporaryDirectory()
        log = Path(self._state.name) / "log"
        environment = os.environ | {
            "ATTRIUM_API_TOKEN": API_TOKEN,
            "ATTRIUM_ADMIN_TOKEN": ADMIN_TOKEN,
            "ATTRIUM_SIDECAR_TOKEN": "sidecar-token-of-the-client-tests",
            "APP_SYNC_TOKEN": SYNC_TOKEN,
        }
        words = [os.environ["ATTRIUM"], command, FIXTURES / project, *arguments]
        words += ["--state", self._state.name, "--listen", f"127.0.0.1:{port}"]
        with log.open("w") as output:
            self._process = subprocess.Popen(words, env=environment, stdout=output, stderr=output)
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            found = re.search(r"listening on (https?://[\d.]+:(\d+))\D", log.read_text())
            if found and (found[1].startswith("https") or get(f"{found[1]}/readyz")[0] == 200):
                self.url = found[1]
                self.port = int(found[2])
                return
            time.sleep(0.02)
        said = log.read_text()
        self.stop()
        raise AssertionError(f"attrium did not start:\n{said}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self._process.kill()
        self._process.wait()
        self._state.cleanup()

    @contextmanager
    def paused(self):
        self._process.send_signal(signal.SIGSTOP)
        os.waitpid(self._process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)


def response(body, status="200 OK", headers=""):
    return f"HTTP/1.1 {status}\r\n{headers}Content-Length: {len(body)}\r\n\r\n{body}".encode()


class StandIn(http.server.ThreadingHTTPServer):
    """Answers each request with `pieces`, `delay` seconds apart, and keeps the requests."""

    def __init__(self, *pieces):
        super().__init__(("127.0.0.1", 0), StandInHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.pieces = pieces
        self.delay = 0
        self.hangs_up = False
        self.requests = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class StandInHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        try:
            super().handle()
        except ConnectionError:
            # Clients hang up at their deadline.
            pass

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append((self.path, self.headers["Authorization"], self.client_address))
        self.close_connection = self.server.hangs_up
        for piece in self.server.pieces:
            time.sleep(self.server.delay)
            self.wfile.write(piece)
