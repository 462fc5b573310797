"""The rules of examples/todo, in Python, and a template that locks a todo for a user.

It replaces the policy.py that `attrium plugin new` writes.
"""

from collections.abc import Sequence

from attrium import Action, Attributes, Finding, Policy, Request, Rule, Side, Template, Verdict

OVERRIDING_ROLES = {"can_create_todo": "admin", "can_update_todo": "evil_genius", "can_delete_todo": "admin"}


class Rules(Policy):
    def describe(self) -> list[Action]:
        return [
            Action("can_read_user"),
            Action("can_read_todos"),
            Action("can_create_todo", subject=["roles"]),
            Action("can_update_todo", subject=["roles", "email"], resource=["ownerID"]),
            Action("can_delete_todo", subject=["roles", "email"], resource=["ownerID"]),
        ]

    def decide(self, request: Request, attributes: Attributes) -> Verdict:
        if request.action in ("can_read_user", "can_read_todos"):
            return Verdict.permit("everyone reads")
        overriding_role = OVERRIDING_ROLES.get(request.action)
        if overriding_role is None:
            return Verdict.abstain()
        if locks(request, attributes):
            return Verdict.deny("locked")
        roles = attributes.get(request.subject, "roles", list[str]) or []
        if overriding_role in roles:
            return Verdict.permit(overriding_role)
        if "editor" in roles and (request.action == "can_create_todo" or owns(request, attributes)):
            return Verdict.permit("editor")
        return Verdict.abstain()

    def templates(self) -> list[Template]:
        return [Template("locked")]

    def residual(self, request: Request, sought: Side, attributes: Attributes) -> Sequence[Rule]:
        if sought == "subject" or request.action not in ("can_update_todo", "can_delete_todo"):
            return super().residual(request, sought, attributes)
        locked = {"granted": {"template": "locked", "subject": "nested", "resource": "nested"}}
        rules = [Rule("locked", locked, denies=True)]
        roles = attributes.get(request.subject, "roles", list[str]) or []
        if OVERRIDING_ROLES[request.action] in roles:
            rules.append(Rule("overriding role", {"all": []}))
        elif "editor" in roles and (email := attributes.get(request.subject, "email", str)) is not None:
            rules.append(Rule("editor", {"equals": {"path": ["ownerID"], "values": [email]}}))
        return rules

    def explain(self, request: Request, attributes: Attributes) -> list[Finding]:
        locking = locks(request, attributes) if request.action in OVERRIDING_ROLES else []
        return [Finding("locked", denies=True, grant=grant) for grant in locking]


def locks(request: Request, attributes: Attributes) -> list[str]:
    return [grant.id for grant in attributes.grants(request) if grant.template == "locked"]


def owns(request: Request, attributes: Attributes) -> bool:
    email = attributes.get(request.subject, "email", str)
    return email is not None and email == attributes.get(request.resource, "ownerID", str)
