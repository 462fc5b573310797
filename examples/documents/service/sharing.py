"""Shares, and who has access."""

from typing import Literal, Self

from attrium import Rule
from attrium.fastapi import require
from fastapi import APIRouter
from pydantic import AwareDatetime, BaseModel, model_validator
from sqlalchemy import select
from sqlalchemy.orm import Session

from .authorization import (
    SignedIn,
    check,
    client,
    commit_and_sync,
    commit_revocation,
    document,
    folder,
    subject,
)
from .database import Database
from .models import Share, Team, User

router = APIRouter(tags=["sharing"])

may_share_document = require(client, "share", subject=subject, resource=document)
may_share_folder = require(client, "share", subject=subject, resource=folder)


class NewShare(BaseModel):
    access: Literal["viewer", "editor", "manager"]
    user_id: str | None = None
    team_id: str | None = None
    expires_at: AwareDatetime | None = None

    @model_validator(mode="after")
    def has_one_recipient(self) -> Self:
        if (self.user_id is None) == (self.team_id is None):
            raise ValueError("give either user_id or team_id")
        return self


class Reason(BaseModel):
    """A rule that gives access. `through` has the teams and folders by which a share arrives."""

    rule: str
    share_id: int | None
    through: list[str]


def add_share(share: Share, user: User, database: Session) -> dict[str, int]:
    if share.user_id is not None:
        recipient = select(User.id).filter_by(id=share.user_id, tenant_id=user.tenant_id)
    else:
        recipient = select(Team.id).filter_by(id=share.team_id, tenant_id=user.tenant_id)
    # This raises, and so answers 404, unless the recipient is in the user's tenant.
    database.execute(recipient).one()
    database.add(share)
    commit_and_sync(database)
    return {"id": share.id}


@router.post("/documents/{document_id}/shares", dependencies=[may_share_document], status_code=201)
def share_document(document_id: int, new: NewShare, user: SignedIn, database: Database) -> dict[str, int]:
    return add_share(Share(document_id=document_id, **new.model_dump()), user, database)


@router.post("/folders/{folder_id}/shares", dependencies=[may_share_folder], status_code=201)
def share_folder(folder_id: int, new: NewShare, user: SignedIn, database: Database) -> dict[str, int]:
    return add_share(Share(folder_id=folder_id, **new.model_dump()), user, database)


@router.delete("/shares/{share_id}", status_code=204)
def unshare(share_id: int, user: SignedIn, database: Database) -> None:
    share = database.get_one(Share, share_id)
    if share.document_id is not None:
        check(user, "share", document(share.document_id))
    if share.folder_id is not None:
        check(user, "share", folder(share.folder_id))
    database.delete(share)
    commit_revocation(database)


def reason(rule: Rule) -> Reason:
    # The grant of a row is named like "app:shares:42".
    share_id = int(rule["grant"].removeprefix("app:shares:")) if "grant" in rule else None
    # A path starts at the user or the document, and climbs from there.
    through = [f"{step['type']} {step['id']}" for path in rule.get("paths", []) for step in path[1:]]
    return Reason(rule=rule["rule"], share_id=share_id, through=through)


@router.get("/documents/{document_id}/access", dependencies=[may_share_document])
def who_has_access(document_id: int) -> dict[str, Reason]:
    """Says who may view the document, and the rule that decided. A user may have other ways in as well."""
    viewers = client.search_subjects("user", "view", document(document_id), explain=True)
    return {viewer.id: reason(viewer.rules[0]) for viewer in viewers}
