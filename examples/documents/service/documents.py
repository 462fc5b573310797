"""Folders, documents, and the list page."""

from typing import Annotated

from attrium import SqlOptions
from attrium.fastapi import require
from fastapi import APIRouter, Query
from pydantic import BaseModel
from sqlalchemy import func, select, text, update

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
from .models import Document, Folder, Share

router = APIRouter(tags=["documents"])

may_view = require(client, "view", subject=subject, resource=document)
may_edit = require(client, "edit", subject=subject, resource=document)

# The column of each attribute that the rules read from a document.
DOCUMENT_SQL: SqlOptions = {
    "dialect": "postgres",
    "placeholder": ":name",
    "columns": {
        "id": {"column": "documents.id", "kind": "integer"},
        "tenant": {"column": "documents.tenant_id", "type": "tenant", "kind": "text"},
        "owner": {"column": "documents.owner_id", "type": "user", "kind": "text"},
        "parents": {"column": "documents.folder_id", "type": "folder", "kind": "integer"},
    },
}


class NewFolder(BaseModel):
    name: str
    parent_id: int | None = None


class Content(BaseModel):
    title: str
    body: str = ""


class NewDocument(Content):
    folder_id: int | None = None


class Listed(BaseModel):
    id: int
    title: str


@router.get("/documents")
def list_documents(
    user: SignedIn,
    database: Database,
    limit: Annotated[int, Query(ge=1, le=100)] = 20,
    offset: Annotated[int, Query(ge=0, le=1_000_000)] = 0,
) -> list[Listed]:
    """Lists what the user may view. Attrium gives the filter, and PostgreSQL sorts and pages."""
    plan = client.plan(subject(user), "view", "doc", sql=DOCUMENT_SQL)
    permitted = text(plan.sql.where).bindparams(**plan.sql.parameters)
    query = select(Document.id, Document.title).where(permitted, Document.deleted_at.is_(None))
    page = query.order_by(Document.title, Document.id).limit(limit).offset(offset)
    return [Listed(id=row.id, title=row.title) for row in database.execute(page)]


@router.post("/folders", status_code=201)
def create_folder(new: NewFolder, user: SignedIn, database: Database) -> dict[str, int]:
    """Makes a folder. Whoever makes one at the top becomes its manager."""
    if new.parent_id is not None:
        check(user, "edit", folder(new.parent_id))
    row = Folder(tenant_id=user.tenant_id, parent_id=new.parent_id, name=new.name)
    database.add(row)
    database.flush()
    if new.parent_id is None:
        database.add(Share(access="manager", user_id=user.id, folder_id=row.id))
    commit_and_sync(database)
    return {"id": row.id}


@router.post("/documents", status_code=201)
def create_document(new: NewDocument, user: SignedIn, database: Database) -> dict[str, int]:
    if new.folder_id is not None:
        check(user, "edit", folder(new.folder_id))
    row = Document(tenant_id=user.tenant_id, owner_id=user.id, **new.model_dump())
    database.add(row)
    commit_and_sync(database)
    return {"id": row.id}


@router.get("/documents/{document_id}", dependencies=[may_view])
def read_document(document_id: int, database: Database) -> Content:
    row = database.get_one(Document, document_id)
    return Content(title=row.title, body=row.body)


@router.put("/documents/{document_id}", dependencies=[may_edit], status_code=204)
def edit_document(document_id: int, content: Content, database: Database) -> None:
    database.execute(update(Document).filter_by(id=document_id).values(content.model_dump()))
    # No rule reads the title or the body, so there is nothing to wait for.
    database.commit()


@router.delete("/documents/{document_id}", dependencies=[may_edit], status_code=204)
def delete_document(document_id: int, database: Database) -> None:
    database.execute(update(Document).filter_by(id=document_id).values(deleted_at=func.now()))
    commit_revocation(database)
