"""An owner may read their document, an admin any, and a suspended user none."""

from attrium import Action, Attributes, Policy, Request, Verdict


class Rules(Policy):
    def describe(self) -> list[Action]:
        return [Action("read", subject=["roles", "suspended"], resource=["owner"])]

    def decide(self, request: Request, attributes: Attributes) -> Verdict:
        if request.action != "read":
            return Verdict.abstain()
        if attributes.get(request.subject, "suspended", bool):
            return Verdict.deny("is suspended")
        if attributes.holds(request.subject, "roles", "contains", "admin"):
            return Verdict.permit("is an admin")
        if attributes.get(request.resource, "owner", str) == request.subject.id:
            return Verdict.permit("owns the document")
        return Verdict.abstain()
