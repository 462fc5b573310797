"""The rules of examples/todo, in Python. It replaces the policy.py that `attrium plugin new` writes."""

from attrium import Action, Attributes, Policy, Request, Verdict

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
        roles = attributes.get(request.subject, "roles", list[str]) or []
        if overriding_role in roles:
            return Verdict.permit(overriding_role)
        if "editor" in roles and (request.action == "can_create_todo" or owns(request, attributes)):
            return Verdict.permit("editor")
        return Verdict.abstain()


def owns(request: Request, attributes: Attributes) -> bool:
    email = attributes.get(request.subject, "email", str)
    return email is not None and email == attributes.get(request.resource, "ownerID", str)
