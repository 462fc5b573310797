#!/usr/bin/env python3
"""A todo service with no access control of its own. Usage: service.py [PORT]"""

import itertools
import json
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

MAX_TITLE_BYTES = 1000

todos = {
    "1": {"title": "Water the plants", "owner": "ann@example.com"},
    "2": {"title": "Return the ladder", "owner": "bo@example.com"},
}
numbers = itertools.count(len(todos) + 1)


class Todos(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        match urlsplit(self.path).path:
            case "/health":
                self.answer(200, "ok")
            case "/todos":
                self.answer(200, {"you": self.told("Subject"), "todos": todos.copy()})
            case "/events":
                self.count_for_ever()
            case _:
                self.answer(404, "there is no such page")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or not 0 < int(length) <= MAX_TITLE_BYTES:
            self.answer(400, f"send a title of up to {MAX_TITLE_BYTES} bytes")
            return
        number, title = str(next(numbers)), self.rfile.read(int(length)).decode(errors="replace")
        todos[number] = {"title": title, "owner": self.told("Attribute-Email")}
        self.answer(201, {"id": number})

    def do_DELETE(self) -> None:
        removed = todos.pop(urlsplit(self.path).path.removeprefix("/todos/"), None)
        self.answer(200 if removed else 404, removed or "there is no such todo")

    def told(self, name: str) -> str:
        """What Attrium says of the caller. No client can send these headers through it."""
        return unquote(self.headers.get(f"X-Attrium-{name}", ""))

    def answer(self, status: int, value: object) -> None:
        body = json.dumps(value).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def count_for_ever(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        try:
            while True:
                self.wfile.write(f"data: {len(todos)} todos\n\n".encode())
                time.sleep(1)
        except ConnectionError:
            pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 3000), Todos)
    print(f"The todo service is listening on http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
