"""Makes a forgotten `await` an error. A plain coroutine is truthy, so `if` would take it for a permit."""

import functools
from collections.abc import Callable, Coroutine, Generator
from typing import Any, NoReturn, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class PendingCall(Coroutine[Any, Any, T]):
    """A coroutine that has no truth value."""

    def __init__(self, coroutine: Coroutine[Any, Any, T]) -> None:
        self._coroutine = coroutine

    def __bool__(self) -> NoReturn:
        raise TypeError("this call to Attrium has no answer yet; await it")

    def __await__(self) -> Generator[Any, None, T]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._coroutine.throw(*exception)

    def close(self) -> None:
        self._coroutine.close()


def must_be_awaited(function: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> Coroutine[Any, Any, T]:
        return PendingCall(function(*arguments, **options))

    return call
