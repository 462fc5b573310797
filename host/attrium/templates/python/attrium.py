"""What a policy is written with. It runs natively too; component.py joins it to the sidecar.

`print` and `logging` reach `attrium eval` and `attrium test`, and a server's debug log.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar, get_args, get_origin, overload

T = TypeVar("T")

Effect = Literal["permit", "deny", "abstain"]
Comparison = Literal["equal", "not-equal", "less", "at-most", "greater", "at-least", "contains"]
Side = Literal["subject", "resource"]
Filter = Mapping[str, Any]
"""A condition on an entity that is not yet known, in the form of `filter` in wit/extended-policy.wit."""


class Entity(NamedTuple):
    """Names an entity. One that does not exist has no attributes."""

    type: str
    id: str


@dataclass(frozen=True)
class Request:
    """The question to decide. The subject's and the resource's properties are read as attributes."""

    subject: Entity
    action: str
    resource: Entity
    action_properties: Mapping[str, Any] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)
    time: int = 0
    """When the decision began, in milliseconds since 1970 (UTC). The component's clock stands at it."""


@dataclass(frozen=True)
class Verdict:
    """A policy's answer. Reasons reach callers who ask for them, so keep values out."""

    effect: Effect
    reasons: Sequence[str] = ()
    is_conclusive: bool = False

    @staticmethod
    def permit(reason: str) -> "Verdict":
        return Verdict("permit", (reason,))

    @staticmethod
    def deny(reason: str) -> "Verdict":
        """Denies the request, whatever other policies say."""
        return Verdict("deny", (reason,))

    @staticmethod
    def abstain() -> "Verdict":
        """Leaves the request to other policies. If none permits it, it is denied."""
        return Verdict("abstain")

    def conclusive(self) -> "Verdict":
        """Says that no `Pending` that was caught could change it, so it stands if a value is withheld."""
        return replace(self, is_conclusive=True)


@dataclass(frozen=True)
class Action:
    """An action, with the attributes of the subject and of the resource that deciding it may read."""

    name: str
    subject: Sequence[str] = ()
    resource: Sequence[str] = ()


@dataclass(frozen=True)
class Template:
    """A rule that applies only where a grant links it, and which of the two entities its grants name."""

    name: str
    has_principal: bool = True
    has_resource: bool = True


@dataclass(frozen=True)
class Grant:
    """Links a template to the subject and the resource, or to groups that they are in."""

    id: str
    template: str
    principal: Entity | None = None
    resource: Entity | None = None


@dataclass(frozen=True)
class Rule:
    """The entities that a part of a policy permits, or else those that it denies or fails on."""

    name: str
    filter: Filter
    denies: bool = False


@dataclass(frozen=True)
class Finding:
    """What became of one rule. It holds unless `failed_at` names a condition. Keep values out of it."""

    rule: str
    failed_at: str | None = None
    denies: bool = False
    grant: str | None = None
    error: str | None = None
    paths: Sequence[Sequence[Entity]] = ()


class Pending(BaseException):
    """An attribute is not here. The sidecar fetches it and asks again, or denies if it is withheld.

    It is no `Exception`, so that `except Exception` lets it pass.
    """


class PolicyError(Exception):
    """The policy cannot decide. The request is denied, and the caller sees this message."""


class Problem(Exception):
    """Something wrong with the policy's files. It keeps the new policies from going live."""

    def __init__(self, message: str, help: str | None = None) -> None:
        super().__init__(message)
        self.help = help


class Attributes(ABC):
    """Where a policy reads attributes: the sidecar, or `Facts` in a test."""

    @abstractmethod
    def json(self, entity: Entity, name: str) -> str | None:
        """An attribute as JSON text, or None if it is absent."""

    @abstractmethod
    def holds(self, entity: Entity, name: str, comparison: Comparison, operand: object) -> bool | None:
        """Whether a condition holds, or None if the attribute is absent or cannot be compared."""

    def grants(self, request: Request) -> Sequence[Grant]:
        """The grants that bear on the request that is being decided."""
        return ()

    def set_outputs(self, outputs: Mapping[str, object]) -> None:
        """Gives this call's verdict an object of up to 64 KiB as JSON, in place of any that was set before.

        A caller of the AuthZEN API finds it in `context.outputs`.
        """

    def is_in(self, member: Entity, group: Entity) -> bool:
        """Whether `member` is `group`, or is in it through `parents` at any depth.

        It is never false while a group's parents are pending.
        """
        return member == group or group in _each_group(self, member)

    def groups(self, member: Entity) -> list[Entity]:
        """Every other entity that `member` is in through `parents`, nearest first."""
        return list(_each_group(self, member))

    @overload
    def get(self, entity: Entity, name: str) -> Any: ...

    @overload
    def get(self, entity: Entity, name: str, kind: type[T]) -> T | None: ...

    def get(self, entity: Entity, name: str, kind: Any = object) -> Any:
        """An attribute, or None if it is absent. A value of another kind is an error.

        A kind is bool, int, float, str, list, dict, or such as list[str]. Name one where you can:
        `"admin" in roles` is also true of the string "not an admin".
        """
        text = self.json(entity, name)
        if text is None:
            return None
        value = json.loads(text)
        if not _fits(value, kind):
            raise PolicyError(f"`{name}` of {_name(entity)} is not of the type that the policy reads")
        return value


class Policy(ABC):
    """A policy. The one that this project exports is `Rules`, in policy.py."""

    def configure(self, files: Mapping[str, str]) -> None:
        """Takes each file's text by its name, or raises `Problem`. NAME.wasm gets NAME.json, if any."""

    def describe(self) -> Sequence[Action]:
        """Names the actions that an action search should try, and what each of them reads."""
        return ()

    @abstractmethod
    def decide(self, request: Request, attributes: Attributes) -> Verdict:
        """Decides one request, perhaps more than once. It must keep no attribute for the next call."""

    def templates(self) -> Sequence[Template]:
        """The templates that grants can link."""
        return ()

    def residual(self, request: Request, sought: Side, attributes: Attributes) -> Sequence[Rule]:
        """The rules for the entity that is sought. Without this a search scans, and a plan is refused."""
        unknown = {"unknown": "the plugin gives no condition"}
        return (Rule("", unknown), Rule("", unknown, denies=True))

    def explain(self, request: Request, attributes: Attributes) -> Sequence[Finding]:
        """The rules that decided a request, or else those that came closest to permitting it."""
        return ()


class Facts(Attributes):
    """A fixed set of entities with their properties, for tests. Nothing in it is ever pending."""

    def __init__(self, entities: Mapping[Entity, Mapping[str, object]], grants: Sequence[Grant] = ()) -> None:
        self._entities = entities
        self._grants = grants
        self._outputs: dict[str, Any] | None = None

    def set_outputs(self, outputs: Mapping[str, object]) -> None:
        self._outputs = json.loads(json.dumps({**outputs}, allow_nan=False))

    def take_outputs(self) -> dict[str, Any] | None:
        """The outputs that a policy has set since this was last called."""
        outputs = self._outputs
        self._outputs = None
        return outputs

    def grants(self, request: Request) -> Sequence[Grant]:
        subjects = [None, request.subject, *self.groups(request.subject)]
        resources = [None, request.resource, *self.groups(request.resource)]
        return [one for one in self._grants if one.principal in subjects and one.resource in resources]

    def json(self, entity: Entity, name: str) -> str | None:
        value = self._entities.get(entity, {}).get(name)
        return None if value is None else json.dumps(value)

    def holds(self, entity: Entity, name: str, comparison: Comparison, operand: object) -> bool | None:
        value, other = self.get(entity, name), json.loads(json.dumps(operand, allow_nan=False))
        if value is None:
            return None
        if comparison in ("equal", "not-equal"):
            return _equal(value, other) == (comparison == "equal")
        if comparison == "contains":
            return any(_equal(item, other) for item in value) if isinstance(value, list) else None
        if not (_fits([value, other], list[float]) or _fits([value, other], list[str])):
            return None
        less, greater = bool(value < other), bool(value > other)
        return {"less": less, "at-most": not greater, "greater": greater, "at-least": not less}[comparison]


def _each_group(attributes: Attributes, member: Entity) -> Iterator[Entity]:
    """Reads on past a pending answer, so that one fetch brings a whole level, and raises `Pending` last."""
    seen = {member}
    queue = [member]
    is_pending = False
    for entity in queue:
        try:
            parents = _parents(attributes, entity)
        except Pending:
            is_pending = True
            continue
        for parent in parents:
            if parent not in seen:
                seen.add(parent)
                queue.append(parent)
                yield parent
    if is_pending:
        raise Pending


def _parents(attributes: Attributes, member: Entity) -> list[Entity]:
    parents = []
    for parent in attributes.get(member, "parents", list[dict[str, Any]]) or []:
        match parent.get("__entity", parent):
            case {"type": str(type_name), "id": str(id)}:
                parents.append(Entity(type_name, id))
            case _:
                raise PolicyError(f"`parents` of {_name(member)} is no list of entities")
    return parents


def _name(entity: Entity) -> str:
    return f"{entity.type}::{json.dumps(entity.id, ensure_ascii=False)}"


def _fits(value: Any, kind: Any) -> bool:
    if (container := get_origin(kind)) in (list, dict):
        if type(value) is not container:
            return False
        return all(
            _fits(item, get_args(kind)[-1]) for item in (value.values() if container is dict else value)
        )
    # Not isinstance, to which True is an int.
    return kind in (object, Any, type(value)) or (kind is float and type(value) is int)


def _equal(a: object, b: object) -> bool:
    """The sidecar's equality: true is not 1, and 1 is 1.0 except inside a list or an object."""
    if _fits([a, b], list[float]):
        return a == b
    return json.dumps(a, sort_keys=True) == json.dumps(b, sort_keys=True)
