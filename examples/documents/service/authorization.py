"""How the service asks Attrium, and how it commits. It writes only to its own tables."""

import os
from typing import Annotated

from attrium import AttriumError, Client, Entity
from fastapi import Depends, Header, HTTPException
from sqlalchemy import text
from sqlalchemy.orm import Session

from .database import Database
from .models import User

client = Client(
    os.environ["SIDECAR_URL"],
    authority_url=os.environ["AUTHORITY_URL"],
    authority_token=os.environ["APP_SYNC_TOKEN"],
)


def signed_in_user(database: Database, x_user: Annotated[str, Header()]) -> User:
    """Believes the header `X-User`. A real service would check a session or a token here."""
    user = database.get(User, x_user)
    if user is None:
        raise HTTPException(401, "There is no such user")
    return user


SignedIn = Annotated[User, Depends(signed_in_user)]


def subject(user: SignedIn) -> Entity:
    return Entity("user", user.id)


def document(document_id: int) -> Entity:
    return Entity("doc", str(document_id))


def folder(folder_id: int) -> Entity:
    return Entity("folder", str(folder_id))


def check(user: User, action: str, resource: Entity) -> None:
    """Does what `require` does, for a resource that the route's path does not name."""
    if not client.decide(subject(user), action, resource):
        raise HTTPException(403, "Forbidden")


def commit_and_sync(database: Session) -> None:
    """Commits a change that gives access, and waits until it is in force. The commit needs no Attrium."""
    database.commit()
    try:
        client.sync("app")
    except AttriumError as error:
        raise HTTPException(503, "The change is saved, but may not be in force yet") from error


def commit_revocation(database: Session) -> None:
    """Commits a change that takes access away. COMMIT returns only once no sidecar can use the old rows."""
    database.execute(text("SET LOCAL synchronous_commit = remote_apply"))
    database.commit()
