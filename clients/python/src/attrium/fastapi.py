"""A FastAPI dependency that lets a request reach its route only with a permit."""

import logging
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from fastapi import Depends, HTTPException

from ._blocking import Client
from ._client import AsyncClient
from ._errors import AttriumError
from ._model import Action, Decision, Entity, Json

__all__ = ["require"]

logger = logging.getLogger("attrium")


async def no_context() -> None:
    return None


def require(
    client: Client | AsyncClient,
    action: str | Action,
    *,
    subject: Callable[..., Entity | Awaitable[Entity]],
    resource: Callable[..., Entity | Awaitable[Entity]],
    context: Callable[..., Json | None | Awaitable[Json | None]] = no_context,
) -> Any:
    """Gives a dependency that answers 403 for a denial, and 503 if no decision could be had.

    `subject`, `resource` and `context` are dependencies themselves, so they can take path parameters, headers
    and your own sign-in. The result is already wrapped in `Depends`: as a parameter's default, a bare
    function would never be called, and would leave the route open. Its value is the `Decision`.
    """
    asynchronous = client.asynchronous if isinstance(client, Client) else client

    async def authorize(
        found_subject: Annotated[Entity, Depends(subject)],
        found_resource: Annotated[Entity, Depends(resource)],
        found_context: Annotated[Json | None, Depends(context)],
    ) -> Decision:
        try:
            decision = await asynchronous.decide(found_subject, action, found_resource, found_context)
        except AttriumError as error:
            logger.warning("answering 503: %s", error)
            raise HTTPException(503, "Authorization is unavailable") from error
        if not decision:
            raise HTTPException(403, "Forbidden")
        return decision

    return Depends(authorize)
