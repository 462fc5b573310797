"""Exports `Rules` as the world `extended-policy` in wit/. componentize-py generates `wit_world`."""

import json
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import wit_world as world
from attrium import (
    Attributes,
    Comparison,
    Entity,
    Grant,
    Pending,
    Policy,
    PolicyError,
    Problem,
    Request,
    Verdict,
)
from componentize_py_types import Err
from policy import Rules
from wit_world import exports
from wit_world.exports import explanations, filters, templates
from wit_world.imports import attributes as host
from wit_world.imports import grants, requests


class Host(Attributes):
    def json(self, entity: Entity, name: str) -> str | None:
        answer = host.read(_for_host(entity, name), name)
        if isinstance(answer, host.Answer_Pending):
            raise Pending
        return answer.value if isinstance(answer, host.Answer_Present) else None

    def holds(self, entity: Entity, name: str, comparison: Comparison, operand: object) -> bool | None:
        relation = host.Comparison[comparison.upper().replace("-", "_")]
        truth = host.holds(_for_host(entity, name), name, relation, json.dumps(operand, allow_nan=False))
        if truth is host.Truth.PENDING:
            raise Pending
        return None if truth is host.Truth.UNKNOWN else truth is host.Truth.YES

    def grants(self, request: Request) -> list[Grant]:
        found = grants.matching()
        if not found.complete:
            raise Pending
        return [Grant(g.id, g.template, _if_named(g.principal), _if_named(g.resource)) for g in found.grants]


class WitWorld(world.WitWorld):
    # The bindings make a new WitWorld for each call.
    rules: ClassVar[Policy]

    def configure(self, files: list[world.File]) -> world.Description:
        try:
            WitWorld.rules = Rules()
            self.rules.configure({file.name: file.text for file in files})
            actions = [world.Action(a.name, list(a.subject), list(a.resource)) for a in self.rules.describe()]
            return world.Description(actions, [])
        except Problem as error:
            problem = world.Problem(str(error), error.help, None)
        except Exception as error:  # noqa: BLE001
            problem = world.Problem(f"{_locate(error)}: {error}", None, None)
        raise Err([problem])

    def decide(self, request: world.Request) -> world.Verdict:
        with _reporting_errors():
            verdict = self.rules.decide(_request(request), Host())
            if not isinstance(verdict, Verdict):
                raise PolicyError("`decide` must return a Verdict")
            _require_strings("a reason", *verdict.reasons)
            effect = world.Effect[verdict.effect.upper()]
            return world.Verdict(effect, list(verdict.reasons), verdict.is_conclusive)


class Templates(exports.Templates):
    def declare(self) -> list[templates.Template]:
        declared = WitWorld.rules.templates()
        return [templates.Template(one.name, one.has_principal, one.has_resource) for one in declared]


class Filters(exports.Filters):
    def residual(self, request: requests.Request, open: filters.Side) -> list[filters.Rule]:
        with _reporting_errors():
            is_subject = open is filters.Side.SUBJECT
            rules = WitWorld.rules.residual(
                _request(request), "subject" if is_subject else "resource", Host()
            )
            return [filters.Rule(rule.name, rule.denies, json.dumps(rule.filter)) for rule in rules]


class Explanations(exports.Explanations):
    def explain(self, request: requests.Request) -> list[explanations.Finding]:
        try:
            findings = WitWorld.rules.explain(_request(request), Host())
        except (Pending, Exception):  # noqa: BLE001
            return []
        converted = []
        for one in findings:
            paths = [[host.Entity(*entity) for entity in path] for path in one.paths]
            converted.append(
                explanations.Finding(one.rule, one.grant, one.denies, one.failed_at, one.error, paths)
            )
        return converted


@contextmanager
def _reporting_errors() -> Iterator[None]:
    """Turns whatever the policy raises into the error of the export."""
    try:
        yield
    except Pending:
        message = "an attribute is pending"
    except PolicyError as error:
        message = str(error)
    except Exception as error:  # noqa: BLE001
        # The exception's own message may quote an attribute's value.
        message = _locate(error)
    else:
        return
    raise Err(message)


def _request(request: world.Request | requests.Request) -> Request:
    return Request(
        Entity(request.subject.type, request.subject.id),
        request.action,
        Entity(request.resource.type, request.resource.id),
        json.loads(request.action_properties) if request.action_properties else {},
        json.loads(request.context) if request.context else {},
        request.time,
    )


def _if_named(entity: host.Entity | None) -> Entity | None:
    return Entity(entity.type, entity.id) if entity else None


def _for_host(entity: Entity, name: str) -> host.Entity:
    _require_strings("an entity's type and id, and an attribute's name,", entity.type, entity.id, name)
    return host.Entity(entity.type, entity.id)


def _require_strings(what: str, *values: object) -> None:
    """The bindings would trap on anything else, with no word of why."""
    for value in values:
        if not isinstance(value, str):
            raise PolicyError(f"{what} must be text")


def _locate(error: Exception) -> str:
    """An exception's type, and the last line of policy.py that it passed."""
    where = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if os.path.basename(frame.f_code.co_filename) == "policy.py":
            where = f" at policy.py:{line}"
    return f"the policy raised {type(error).__name__}{where}"
