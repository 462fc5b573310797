"""The calls, for blocking code.

They run on an event loop in a background thread. A socket's own time-out starts again with each read and
does not cover name lookups, whereas the loop can hold a whole call to one deadline.
"""

import asyncio
import functools
import os
import ssl
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

from ._client import AUTHORITY_TIMEOUT, TIMEOUT, AsyncClient

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def background_loop(process_id: int) -> asyncio.AbstractEventLoop:
    """The loop of one process. A forked worker inherits no threads, so it starts a loop of its own."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name=f"attrium-{process_id}", daemon=True).start()
    return loop


def blocking(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(method)
    def call(client: "Client", /, *arguments: P.args, **options: P.kwargs) -> T:
        coroutine = method(client.asynchronous, *arguments, **options)
        future = asyncio.run_coroutine_threadsafe(coroutine, background_loop(os.getpid()))
        try:
            return future.result()
        finally:
            # If the wait was interrupted, as by Ctrl-C, this hangs up on Attrium.
            future.cancel()

    return call


class Client:
    """A client for blocking code, with the arguments and calls of `AsyncClient`.

    One serves a whole program, in any number of threads and forked workers, and needs no closing.

    Attributes:
        asynchronous: The same client, for async code.
    """

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        authority_url: str | None = None,
        authority_token: str | None = None,
        timeout: float = TIMEOUT,
        authority_timeout: float = AUTHORITY_TIMEOUT,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.asynchronous = AsyncClient(
            url,
            token=token,
            authority_url=authority_url,
            authority_token=authority_token,
            timeout=timeout,
            authority_timeout=authority_timeout,
            tls=tls,
        )

    decide = blocking(AsyncClient.decide)
    batch = blocking(AsyncClient.batch)
    search_resources = blocking(AsyncClient.search_resources)
    search_subjects = blocking(AsyncClient.search_subjects)
    search_actions = blocking(AsyncClient.search_actions)
    plan = blocking(AsyncClient.plan)
    transact = blocking(AsyncClient.transact)
    sync = blocking(AsyncClient.sync)
