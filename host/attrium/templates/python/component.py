"""Exports `Rules` as the `policy` world of wit/policy.wit. componentize-py generates `wit_world`."""

import json
import os
import traceback
from typing import ClassVar

import wit_world as world
from attrium import Attributes, Comparison, Entity, Pending, Policy, PolicyError, Problem, Request, Verdict
from componentize_py_types import Err
from policy import Rules
from wit_world.imports import attributes as host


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
        try:
            asked = Request(
                Entity(request.subject.type, request.subject.id),
                request.action,
                Entity(request.resource.type, request.resource.id),
                json.loads(request.action_properties) if request.action_properties else {},
                json.loads(request.context) if request.context else {},
                request.time,
            )
            verdict = self.rules.decide(asked, Host())
            if not isinstance(verdict, Verdict):
                raise PolicyError("`decide` must return a Verdict")
            _require_strings("a reason", *verdict.reasons)
            effect = world.Effect[verdict.effect.upper()]
            return world.Verdict(effect, list(verdict.reasons), verdict.is_conclusive)
        except Pending:
            message = "an attribute is pending"
        except PolicyError as error:
            message = str(error)
        except Exception as error:  # noqa: BLE001
            # The exception's own message may quote an attribute's value.
            message = _locate(error)
        raise Err(message)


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
