"""A tenant's own roles, and the members of its teams."""

from typing import Literal

from attrium import Entity
from attrium.fastapi import require
from fastapi import APIRouter
from pydantic import BaseModel
from sqlalchemy import delete, select, update
from sqlalchemy.dialects.postgresql import insert

from .authorization import SignedIn, client, commit_and_sync, commit_revocation, subject
from .database import Database
from .models import Role, RolePermission, TeamMember, User

router = APIRouter(tags=["administration"])


def own_tenant(user: SignedIn) -> Entity:
    return Entity("tenant", user.tenant_id)


def named_team(team_id: str) -> Entity:
    return Entity("team", team_id)


def named_user(user_id: str) -> Entity:
    return Entity("user", user_id)


may_administer_tenant = require(client, "administer", subject=subject, resource=own_tenant)
may_administer_team = require(client, "administer", subject=subject, resource=named_team)
may_administer_user = require(client, "administer", subject=subject, resource=named_user)


class RoleDefinition(BaseModel):
    permissions: set[Literal["view", "edit", "share", "administer"]]


class Assignment(BaseModel):
    role: str | None


@router.put("/roles/{name}", dependencies=[may_administer_tenant], status_code=204)
def define_role(name: str, definition: RoleDefinition, user: SignedIn, database: Database) -> None:
    """Makes a role, or replaces its permissions. No decision sees the role half replaced."""
    database.execute(insert(Role).values(tenant_id=user.tenant_id, name=name).on_conflict_do_nothing())
    role = select(Role.id).filter_by(tenant_id=user.tenant_id, name=name).with_for_update()
    role_id = database.scalars(role).one()
    database.execute(delete(RolePermission).filter_by(role_id=role_id))
    for permission in definition.permissions:
        database.add(RolePermission(role_id=role_id, permission=permission))
    commit_revocation(database)


@router.put("/users/{user_id}/role", dependencies=[may_administer_user], status_code=204)
def assign_role(user_id: str, assignment: Assignment, user: SignedIn, database: Database) -> None:
    """Gives a user a role in place of the one that they had."""
    role_id = None
    if assignment.role is not None:
        role = select(Role.id).filter_by(tenant_id=user.tenant_id, name=assignment.role)
        role_id = database.scalars(role).one()
    database.execute(update(User).filter_by(id=user_id).values(role_id=role_id))
    commit_revocation(database)


@router.put(
    "/teams/{team_id}/members/{user_id}",
    dependencies=[may_administer_team, may_administer_user],
    status_code=204,
)
def join_team(team_id: str, user_id: str, database: Database) -> None:
    database.execute(insert(TeamMember).values(team_id=team_id, user_id=user_id).on_conflict_do_nothing())
    commit_and_sync(database)


@router.delete("/teams/{team_id}/members/{user_id}", dependencies=[may_administer_team], status_code=204)
def leave_team(team_id: str, user_id: str, database: Database) -> None:
    database.delete(database.get_one(TeamMember, (team_id, user_id)))
    commit_revocation(database)
