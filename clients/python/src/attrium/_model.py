"""What the calls take and return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn, NotRequired, Required, TypedDict

Json = Mapping[str, Any]


@dataclass(frozen=True)
class Entity:
    """A subject or a resource. Its `properties` win over stored attributes."""

    type: str
    id: str
    properties: Json | None = None


@dataclass(frozen=True)
class Action:
    """An action with properties. For one without, its name is enough."""

    name: str
    properties: Json | None = None


@dataclass(frozen=True)
class Question:
    """One item of a batch."""

    subject: Entity
    action: str | Action
    resource: Entity
    context: Json | None = None


class Key(TypedDict):
    type: str
    id: str


class Rule(TypedDict):
    """A rule in an explanation. `paths` has each membership that it relied on."""

    rule: str
    effect: Literal["permit", "forbid"]
    holds: bool
    grant: NotRequired[str]
    paths: NotRequired[list[list[Key]]]
    failed_at: NotRequired[str]
    error: NotRequired[str]


@dataclass(frozen=True)
class Decision:
    """A permit, which is truthy, or a denial, which is falsy."""

    allowed: bool
    context: Json = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.allowed

    @property
    def rules(self) -> list[Rule]:
        """The rules that decided, if the call asked for an explanation."""
        return list(self.context.get("rules", []))


class Decisions(tuple[Decision, ...]):
    """A batch's decisions, in the order of its questions."""

    def __bool__(self) -> NoReturn:
        raise TypeError("a batch is neither a permit nor a denial; use all() or any()")


@dataclass(frozen=True)
class Match:
    """A subject or a resource that a search found. It has `rules` if the search asked for explanations."""

    type: str
    id: str
    rules: Sequence[Rule] = ()


class Column(TypedDict, total=False):
    """Where the caller's database keeps an attribute."""

    column: Required[str]
    type: str
    kind: Literal["boolean", "integer", "text", "time", "uuid"]
    table: str
    key: str


class SqlOptions(TypedDict):
    """The SQL that a plan is to be written in."""

    dialect: Literal["postgres", "sqlite", "mysql"]
    columns: Mapping[str, str | Column | Sequence[Column]]
    placeholder: NotRequired[str]


@dataclass(frozen=True)
class Sql:
    """A condition for a WHERE clause. `parameters` is a dict with the placeholder ":name", else a list."""

    where: str
    parameters: Any


@dataclass(frozen=True)
class Plan:
    """A filter in the form of Cerbos's PlanResources, and as SQL if the call asked for that."""

    filter: Json
    _sql: Sql | None = None

    @property
    def sql(self) -> Sql:
        if self._sql is None:
            raise ValueError("this plan has no SQL; pass `sql` to plan()")
        return self._sql


class EntityWrite(TypedDict, total=False):
    """A change to one entity, in a transaction."""

    type: Required[str]
    id: Required[str]
    put: Json
    patch: Json
    add: Mapping[str, Sequence[Any]]
    remove: Mapping[str, Sequence[Any]]
    delete: Literal[True]
    force: bool
    if_match: str
    if_none_match: str


class Grant(TypedDict, total=False):
    template: Required[str]
    principal: Key | str
    resource: Key | str
    expires: str


class GrantWrite(TypedDict, total=False):
    """A change to one grant, in a transaction."""

    grant: Required[str]
    put: Grant
    delete: Literal[True]
    if_match: str
    if_none_match: str


Write = EntityWrite | GrantWrite
