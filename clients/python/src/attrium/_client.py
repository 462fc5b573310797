"""The calls, for asyncio. `Client` offers the same ones to blocking code."""

import asyncio
import math
import ssl
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar
from urllib.parse import quote

from . import _answers
from ._awaiting import must_be_awaited
from ._errors import AttriumError
from ._http import Endpoint, header_value
from ._model import Action, Decision, Decisions, Entity, Json, Match, Plan, Question, SqlOptions, Write

T = TypeVar("T")

TIMEOUT = 5.0
# The authority gives up on a `sync` after 30 seconds, and says why.
AUTHORITY_TIMEOUT = 35.0


class AsyncClient:
    """A client for asyncio. One serves a whole program, in any number of event loops, and needs no closing.

    Args:
        url: The sidecar, which decides, searches and plans.
        token: The sidecar's API token, if it has one.
        authority_url: Where `transact` and `sync` go. It is `url` by default.
        authority_token: The admin token, a writer's, or a source's.
        timeout: Seconds for a whole call to the sidecar, with all pages of a search.
        authority_timeout: Seconds for a whole call to the authority.
        tls: The certificates to trust for https. They are the system's by default.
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
        self._sidecar = Endpoint(url, token, tls)
        self._authority = Endpoint(url if authority_url is None else authority_url, authority_token, tls)
        self._timeout = valid_timeout(timeout)
        self._authority_timeout = valid_timeout(authority_timeout)

    @must_be_awaited
    async def decide(
        self,
        subject: Entity,
        action: str | Action,
        resource: Entity,
        context: Json | None = None,
        *,
        explain: bool = False,
        timeout: float | None = None,
    ) -> Decision:
        """Decides one request. The decision is truthy only if it is a permit."""
        body = request_body(subject, action, resource, context)
        async with deadline(timeout, self._timeout):
            answer = await self._sidecar.call(access_path("evaluation", explain), body)
        return _answers.read_evaluation(answer)

    @must_be_awaited
    async def batch(
        self, questions: Iterable[Question], *, explain: bool = False, timeout: float | None = None
    ) -> Decisions:
        """Decides up to 1,000 requests by one set of policies."""
        items = [request_body(item.subject, item.action, item.resource, item.context) for item in questions]
        if not items:
            return Decisions()
        async with deadline(timeout, self._timeout):
            answer = await self._sidecar.call(access_path("evaluations", explain), {"evaluations": items})
        return _answers.read_batch(answer, len(items))

    @must_be_awaited
    async def search_resources(
        self,
        subject: Entity,
        action: str | Action,
        resource_type: str,
        context: Json | None = None,
        *,
        explain: bool = False,
        timeout: float | None = None,
    ) -> list[Match]:
        """Finds all stored resources of a type on which the subject may take the action."""
        body = request_body(subject, action, resource_type, context)
        path = access_path("search/resource", explain)
        return await self._search(path, body, _answers.read_matches, timeout)

    @must_be_awaited
    async def search_subjects(
        self,
        subject_type: str,
        action: str | Action,
        resource: Entity,
        context: Json | None = None,
        *,
        explain: bool = False,
        timeout: float | None = None,
    ) -> list[Match]:
        """Finds all stored subjects of a type that may take the action on the resource."""
        body = request_body(subject_type, action, resource, context)
        path = access_path("search/subject", explain)
        return await self._search(path, body, _answers.read_matches, timeout)

    @must_be_awaited
    async def search_actions(
        self, subject: Entity, resource: Entity, context: Json | None = None, *, timeout: float | None = None
    ) -> list[str]:
        """Finds the names of all actions that the subject may take on the resource."""
        body = request_body(subject, None, resource, context)
        return await self._search("/access/v1/search/action", body, _answers.read_action_names, timeout)

    @must_be_awaited
    async def plan(
        self,
        subject: Entity,
        action: str | Action,
        resource_type: str,
        context: Json | None = None,
        *,
        sql: SqlOptions | None = None,
        references: Mapping[str, str | Sequence[str]] | None = None,
        timeout: float | None = None,
    ) -> Plan:
        """Turns the rules into a filter for the caller's database. Ask for a new one for each query."""
        body = request_body(subject, action, resource_type, context)
        body |= without_none(sql=sql, references=references)
        async with deadline(timeout, self._timeout):
            answer = await self._sidecar.call("/v1/plan", body)
        return _answers.read_plan(answer, has_sql=sql is not None)

    @must_be_awaited
    async def transact(
        self, writes: Iterable[Write], *, idempotency_key: str | None = None, timeout: float | None = None
    ) -> int:
        """Makes all of the writes or none. Returns the store's version once they are in force everywhere.

        After a time-out, a broken connection or a 503, they may have been made. A repeat with the same
        `idempotency_key` makes them at most once.
        """
        headers = {}
        if idempotency_key is not None:
            headers["Idempotency-Key"] = header_value("an idempotency key", idempotency_key)
        async with deadline(timeout, self._authority_timeout):
            answer = await self._authority.call("/v1/transactions", {"writes": list(writes)}, headers)
        return _answers.member(answer, "version", int)

    @must_be_awaited
    async def sync(self, source: str, *, timeout: float | None = None) -> None:
        """Returns once all that the source's database committed before the call is in force everywhere."""
        # A proxy would resolve a segment of dots, even an escaped one, to another route.
        if source in ("", ".", ".."):
            raise ValueError(f"{source!r} is no name of a source")
        async with deadline(timeout, self._authority_timeout):
            await self._authority.post(f"/v1/sources/{quote(source, safe='')}/sync", b"", 204)

    async def _search(
        self, path: str, body: Json, read: Callable[[_answers.Page], list[T]], timeout: float | None
    ) -> list[T]:
        results: list[T] = []
        faults = []
        paging: Json = {}
        async with deadline(timeout, self._timeout):
            while True:
                page = _answers.read_page(await self._sidecar.call(path, {**body, **paging}))
                results += read(page)
                if page.fault is not None:
                    faults.append(page.fault)
                if not page.next_token:
                    break
                paging = {"page": {"token": page.next_token}}
        if faults:
            raise _answers.undecided("every candidate of the search", faults[0], results)
        return results


def valid_timeout(seconds: float) -> float:
    if not 0 < seconds < math.inf:
        raise ValueError(f"a time-out must be a positive, finite number of seconds, and is {seconds}")
    return seconds


@asynccontextmanager
async def deadline(timeout: float | None, default: float) -> AsyncIterator[None]:
    seconds = default if timeout is None else valid_timeout(timeout)
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise AttriumError("timeout", f"Attrium did not answer within {seconds} s") from None


def access_path(route: str, explain: bool) -> str:
    return f"/access/v1/{route}?explain=true" if explain else f"/access/v1/{route}"


def without_none(**members: object) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value is not None}


def party_body(party: Entity | str) -> Json:
    """An entity, or the type whose entities a search or a plan is for."""
    if isinstance(party, str):
        return {"type": party}
    return without_none(type=party.type, id=party.id, properties=party.properties)


def request_body(
    subject: Entity | str, action: str | Action | None, resource: Entity | str, context: Json | None
) -> dict[str, Any]:
    body = without_none(subject=party_body(subject), resource=party_body(resource), context=context)
    if isinstance(action, Action):
        body["action"] = without_none(name=action.name, properties=action.properties)
    elif action is not None:
        body["action"] = {"name": action}
    return body
