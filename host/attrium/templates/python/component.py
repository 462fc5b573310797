"""Exports `Rules` as the world `extended-policy` in wit/. componentize-py generates `wit_world`."""

import json
import os
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import ClassVar

import attrium_imports
import attrium_time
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
from wit_world import exports
from wit_world.exports import explanations, filters, templates
from wit_world.imports import attributes as host
from wit_world.imports import grants, log, requests
from wit_world.imports import outputs as host_outputs

# The code at this level runs once, during the build.
attrium_time.bundle_zones()
with attrium_time.finding_clock_reads() as reads_in_build:
    from policy import Rules

    attrium_imports.load_for_project()
if reads_in_build:
    raise RuntimeError(
        f"{reads_in_build[0]} reads the clock while its module loads, which would give the build's time; "
        "read it in `decide`"
    )
attrium_imports.load_for_libraries()
attrium_time.give_zones_to_dateutil()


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

    def set_outputs(self, outputs: Mapping[str, object]) -> None:
        host_outputs.set(json.dumps({**outputs}, allow_nan=False))


class WitWorld(world.WitWorld):
    # The bindings make a new WitWorld for each call.
    rules: ClassVar[Policy]

    def configure(self, files: list[world.File]) -> world.Description:
        try:
            with attrium_time.finding_clock_reads() as reads:
                WitWorld.rules = Rules()
                self.rules.configure({file.name: file.text for file in files})
            actions = [world.Action(a.name, list(a.subject), list(a.resource)) for a in self.rules.describe()]
            messages = [f"the clock is read at {place} before any request, and gives 1970" for place in reads]
            warnings = [world.Problem(message, "read it in `decide`", None) for message in messages[:1]]
            return world.Description(actions, warnings)
        except Problem as error:
            problem = world.Problem(str(error), error.help, None)
        except Exception as error:  # noqa: BLE001
            _log_traceback(error)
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
        except Pending:
            return []
        except Exception as error:  # noqa: BLE001
            _log_traceback(error)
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
        _log_traceback(error)
        message = str(error)
    except Exception as error:  # noqa: BLE001
        _log_traceback(error)
        # The exception's own message may quote an attribute's value, so only the log has it.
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


def _log_traceback(error: BaseException) -> None:
    """Logs an error and its direct cause. `traceback.format_exception` would look for source files."""
    for one in filter(None, (error.__cause__, error)):
        log.write("Traceback (most recent call last):")
        for frame, line in traceback.walk_tb(one.__traceback__):
            code = frame.f_code
            if code.co_filename != __file__ and not code.co_filename.endswith("/contextlib.py"):
                file = code.co_filename.removeprefix(attrium_time.PROJECT)
                log.write(f'  File "{file}", line {line}, in {code.co_name}')
        # The bindings take no half of a surrogate pair.
        log.write(f"{type(one).__name__}: {one}".encode(errors="replace").decode())
    if isinstance(error, ModuleNotFoundError):
        log.write("The component has only the modules that an `import` statement names; add one for it.")


def _locate(error: Exception) -> str:
    """An exception's type, and the last line of policy.py that it passed."""
    where = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if os.path.basename(frame.f_code.co_filename) == "policy.py":
            where = f" at policy.py:{line}"
    return f"the policy raised {type(error).__name__}{where}"
