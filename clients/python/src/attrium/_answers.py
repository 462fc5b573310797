"""Reads Attrium's answers, and refuses any that lacks the documented form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ._errors import AttriumError
from ._model import Decision, Decisions, Json, Match, Plan, Rule, Sql

T = TypeVar("T")

FILTER_KINDS = ("KIND_ALWAYS_ALLOWED", "KIND_ALWAYS_DENIED", "KIND_CONDITIONAL")


def malformed(problem: str) -> AttriumError:
    return AttriumError("malformed", f"Attrium's answer is malformed: {problem}")


def member(parent: object, name: str, kind: type[T], default: T | None = None) -> T:
    """A member of a JSON object, of exactly that kind. Without a default, it is required."""
    value = parent.get(name, default) if isinstance(parent, dict) else None
    if type(value) is not kind:
        raise malformed(f"`{name}` is missing or of the wrong type")
    return value


def undecided(what: str, fault: Json, partial: Sequence[Any] = ()) -> AttriumError:
    message = f"Attrium could not decide {what}: {fault.get('message', 'it gave no cause')}"
    return AttriumError("undecided", message, fault.get("status"), fault.get("cause"), partial)


def read_decision(answer: object) -> Decision:
    allowed = member(answer, "decision", bool)
    context = member(answer, "context", dict, {})
    if "error" in context:
        member(context, "error", dict)
        if allowed:
            raise malformed("a permit has a fault")
    return Decision(allowed, context)


def fault_of(decision: Decision) -> Json | None:
    """The fault that caused a denial. A withheld value is a refusal by choice, so it counts as no fault."""
    fault: Json | None = decision.context.get("error")
    if fault is None or fault.get("cause") == "withheld":
        return None
    return fault


def read_evaluation(answer: Json) -> Decision:
    decision = read_decision(answer)
    if (fault := fault_of(decision)) is not None:
        raise undecided("the request", fault)
    return decision


def read_batch(answer: Json, length: int) -> Decisions:
    items = member(answer, "evaluations", list)
    if len(items) != length:
        raise malformed(f"it has {len(items)} decisions for {length} questions")
    decisions = Decisions(read_decision(item) for item in items)
    for index, decision in enumerate(decisions):
        if (fault := fault_of(decision)) is not None:
            raise undecided(f"item {index} of the batch", fault, decisions)
    return decisions


@dataclass(frozen=True)
class Page:
    """One page of a search. `fault` is set if it left a candidate undecided."""

    results: list[Any]
    explanations: list[Any]
    next_token: str
    fault: Json | None


def read_page(answer: Json) -> Page:
    context = member(answer, "context", dict, {})
    is_incomplete = member(context, "undecided", int, 0) != 0 or "error" in context
    return Page(
        results=member(answer, "results", list),
        explanations=member(context, "explanations", list, []),
        next_token=member(member(answer, "page", dict, {"next_token": ""}), "next_token", str),
        fault=member(context, "error", dict, {}) if is_incomplete else None,
    )


def read_key(result: object) -> tuple[str, str]:
    return member(result, "type", str), member(result, "id", str)


def read_matches(page: Page) -> list[Match]:
    rules: dict[tuple[str, str], list[Rule]] = {}
    for explanation in page.explanations:
        rules[read_key(member(explanation, "result", dict))] = member(explanation, "rules", list)
    return [Match(*key, rules.get(key, ())) for key in map(read_key, page.results)]


def read_action_names(page: Page) -> list[str]:
    return [member(result, "name", str) for result in page.results]


def read_plan(answer: Json, has_sql: bool) -> Plan:
    row_filter = member(answer, "filter", dict)
    kind = member(row_filter, "kind", str)
    if kind not in FILTER_KINDS:
        raise malformed("the filter is of an unknown kind")
    if kind == "KIND_CONDITIONAL" and not member(row_filter, "condition", dict):
        raise malformed("the filter's condition is empty")
    if not has_sql:
        return Plan(row_filter)
    sql = member(answer, "sql", dict)
    where = member(sql, "where", str)
    if not where.strip() or not isinstance(sql.get("parameters"), list | dict):
        raise malformed("the SQL lacks its condition or its parameters")
    return Plan(row_filter, Sql(where, sql["parameters"]))
