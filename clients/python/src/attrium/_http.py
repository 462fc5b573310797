"""HTTP/1.1 to one server, over connections that are reused. It follows no redirect and uses no proxy."""

import asyncio
import json
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlsplit

import h11

from ._errors import AttriumError

# Idle connections are closed within this time, which is less than Attrium waits before it closes them.
IDLE_SECONDS = 5
MAX_ANSWER_BYTES = 64 << 20
MAX_QUOTED_CHARACTERS = 500


def header_value(name: str, value: str) -> str:
    """Checks text that goes into a header. The error leaves the text out, since it may be a secret."""
    if not re.fullmatch(r"[!-~]([ -~]*[!-~])?", value):
        raise ValueError(
            f"{name} must be printable ASCII, not empty, with no space or line break at its ends"
        )
    return value


@dataclass
class Response:
    status: int
    body: bytearray


class Connection:
    """One connection, which carries one request at a time."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._protocol = h11.Connection(h11.CLIENT)

    @classmethod
    async def open(cls, host: str, port: int, tls: ssl.SSLContext | None) -> Self:
        reader, writer = await asyncio.open_connection(host, port, ssl=tls)
        return cls(reader, writer)

    async def exchange(self, request: h11.Request, body: bytes) -> Response:
        parts = [request, h11.Data(body), h11.EndOfMessage()]
        self._writer.write(b"".join(self._protocol.send(part) or b"" for part in parts))
        response = Response(0, bytearray())
        while True:
            event = self._protocol.next_event()
            if event is h11.NEED_DATA:
                self._protocol.receive_data(await self._reader.read(1 << 16))
            elif isinstance(event, h11.Response):
                response.status = event.status_code
            elif isinstance(event, h11.Data):
                response.body += event.data
                if len(response.body) > MAX_ANSWER_BYTES:
                    raise AttriumError("malformed", "Attrium's answer is over 64 MiB")
            elif isinstance(event, h11.EndOfMessage):
                break
            elif not isinstance(event, h11.InformationalResponse):
                raise ConnectionResetError
        if self._protocol.their_state is h11.DONE:
            self._protocol.start_next_cycle()
        return response

    def is_reusable(self) -> bool:
        """Whether it is open and between requests. Leftover bytes would pass for the next answer."""
        leftover, _ = self._protocol.trailing_data
        is_closed = self._reader.at_eof() or self._writer.is_closing()
        return self._protocol.their_state is h11.IDLE and not leftover and not is_closed

    def close(self) -> None:
        self._writer.transport.abort()


class Pool:
    """Idle connections. Each belongs to the event loop that opened it."""

    def __init__(self) -> None:
        self._idle: dict[asyncio.AbstractEventLoop, list[Connection]] = {}

    def take(self) -> Connection | None:
        idle = self._idle.get(asyncio.get_running_loop(), [])
        while idle:
            connection = idle.pop()
            if connection.is_reusable():
                return connection
            connection.close()
        return None

    def put(self, connection: Connection) -> None:
        loop = asyncio.get_running_loop()
        if loop not in self._idle:
            self._idle[loop] = []
            # A loop that shuts down cancels its tasks, so this timer closes the connections then too.
            timer = loop.create_task(asyncio.sleep(IDLE_SECONDS))
            timer.add_done_callback(lambda _: self._close_idle(loop))
        self._idle[loop].append(connection)

    def _close_idle(self, loop: asyncio.AbstractEventLoop) -> None:
        for connection in self._idle.pop(loop):
            connection.close()


class Endpoint:
    """A sidecar or an authority, with the token that goes to it and nowhere else."""

    def __init__(self, url: str, token: str | None, tls: ssl.SSLContext | None) -> None:
        parts = urlsplit(url)
        has_extras = "@" in url or parts.query or parts.fragment or not re.fullmatch("[!-~]+", url)
        if parts.scheme not in ("http", "https") or not parts.hostname or has_extras:
            raise ValueError("a URL must be like http://127.0.0.1:8180, with no user, password or query")
        self.url = url.rstrip("/")
        self._host = parts.hostname
        self._host_header = parts.netloc
        self._prefix = parts.path.rstrip("/")
        self._tls = (tls or ssl.create_default_context()) if parts.scheme == "https" else None
        self._port = (443 if self._tls else 80) if parts.port is None else parts.port
        self._token = None if token is None else header_value("a token", token)
        self._pool = Pool()

    async def call(self, path: str, body: object, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
        """Posts JSON, and returns the JSON object of a 200."""
        response = await self.post(path, json.dumps(body, allow_nan=False).encode(), 200, headers)
        try:
            answer = json.loads(response.body)
        except (ValueError, RecursionError):
            answer = None
        if not isinstance(answer, dict):
            raise AttriumError("malformed", f"the answer of {self.url}{path} is no JSON object")
        return answer

    async def post(
        self, path: str, body: bytes, expected_status: int, headers: Mapping[str, str] | None = None
    ) -> Response:
        try:
            response = await self._exchange(path, body, headers or {})
        except (OSError, h11.ProtocolError) as error:
            cause = str(error) if isinstance(error, OSError) else "it closed early, or did not speak HTTP"
            message = f"the connection to {self.url} failed: {cause or 'it closed early'}"
            # The error of h11 is left out, since it quotes the peer, which may have echoed the token.
            raise AttriumError("connection", message) from None
        if response.status != expected_status:
            message = f"{self.url}{path} answered {response.status}: {self._quote(response.body)}"
            raise AttriumError("status", message, response.status)
        return response

    async def _exchange(self, path: str, body: bytes, headers: Mapping[str, str]) -> Response:
        connection = self._pool.take() or await Connection.open(self._host, self._port, self._tls)
        try:
            response = await connection.exchange(self._request(path, len(body), headers), body)
        except BaseException:
            # Hanging up keeps a late answer from the next call, and makes Attrium drop an uncommitted write.
            connection.close()
            raise
        if connection.is_reusable():
            self._pool.put(connection)
        else:
            connection.close()
        return response

    def _request(self, path: str, length: int, extra_headers: Mapping[str, str]) -> h11.Request:
        headers = {
            "Host": self._host_header,
            "Content-Type": "application/json",
            "Content-Length": str(length),
            **extra_headers,
        }
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        return h11.Request(method="POST", target=self._prefix + path, headers=list(headers.items()))

    def _quote(self, body: bytearray) -> str:
        """The start of a refusal's text, without the token."""
        text = body.decode(errors="replace")
        if self._token:
            text = text.replace(self._token, "[token]")
        return text[:MAX_QUOTED_CHARACTERS].strip()
