"""Uses the service as its users would, and notes what happens."""

import json
import os
import signal
import sys
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from attrium import Client, Entity
from stack import Stack, opener, query, wait_until


class Tour:
    def __init__(self, stack: Stack, say: Callable[[str], None]) -> None:
        self.observed: dict[str, object] = {}
        self._stack = stack
        self._say = say
        self._sidecars = [Client(url) for url in stack.sidecars]

    def play(self) -> None:
        roles = "SELECT usename, rolsuper FROM pg_stat_replication JOIN pg_roles ON rolname = usename"
        ((role, is_superuser),) = query(self._stack.superuser_database, roles)
        self._say("Attrium follows the service's database.")
        self._note("replication_role", "It connects as", {"name": role, "superuser": is_superuser})

        self._say("\nAnn of Acme writes Projects/Launch/Plan, Projects/Budget and a Diary.")
        projects = self._create("ann", "/folders", {"name": "Projects"})
        launch = self._create("ann", "/folders", {"name": "Launch", "parent_id": projects})
        plan = self._create("ann", "/documents", {"title": "Plan", "folder_id": launch})
        budget = self._create("ann", "/documents", {"title": "Budget", "folder_id": projects})
        self._create("ann", "/documents", {"title": "Diary"})
        self._create("gus", "/documents", {"title": "Globex's prices"})

        team_share = self._share(projects, plan)
        self._define_role(plan)
        self._list_documents()
        self._explain_access(plan)
        self._isolate_tenants(plan)
        self._unshare(team_share, plan)
        self._unshare_while_attrium_lags(plan)
        self._revoke_in_other_ways(projects, plan, budget)

    def _share(self, projects: int, plan: int) -> int:
        self._note("before_share", "Bo opens the Plan", self._open("bo", plan))
        self._say("\nAnn shares Projects with Bo's team, design. The service inserts one row.")
        share = self._create("ann", f"/folders/{projects}/shares", {"access": "viewer", "team_id": "design"})
        self._note("after_share", "Bo opens the Plan", self._open("bo", plan))
        status, _ = self._request("bo", "PUT", f"/documents/{plan}", {"title": "Mine"})
        self._note("viewer_edits", "Bo edits it", status)
        return share

    def _define_role(self, plan: int) -> None:
        self._say("\nAcme makes a role of its own, auditor, that may view everything. Di gets it.")
        self._call("ann", "PUT", "/roles/auditor", {"permissions": ["view"]})
        self._call("ann", "PUT", "/users/di/role", {"role": "auditor"})
        self._note("auditor_opens", "Di opens the Plan", self._open("di", plan))

    def _list_documents(self) -> None:
        self._say("\nThe list page is one query, whose filter is a plan from Attrium.")
        for user in ["ann", "bo", "cy", "di", "gus"]:
            self._note(f"list_of_{user}", f"{user.title()} sees", self._titles(user))

    def _explain_access(self, plan: int) -> None:
        self._say("\nWho has access to the Plan, and why?")
        access = self._call("ann", "GET", f"/documents/{plan}/access")
        self.observed["access"] = access
        for user, reason in access.items():
            share = f", by share {reason['share_id']}" if reason["share_id"] else ""
            through = f", through {', '.join(reason['through'])}" if reason["through"] else ""
            self._say(f"  {user.title()}: {reason['rule']}{share}{through}")

    def _isolate_tenants(self, plan: int) -> None:
        self._say("\nA careless script shares the Plan with Gus, whose role at Globex allows everything.")
        row = f"INSERT INTO shares (access, user_id, document_id) VALUES ('manager', 'gus', {plan})"
        query(self._stack.database, f"BEGIN; SET LOCAL synchronous_commit = remote_apply; {row}; COMMIT")
        self._note("outsider_opens", "Gus opens the Plan", self._open("gus", plan))
        self._note("outsider_lists", "Gus sees", self._titles("gus"))
        gus = Entity("user", "gus")
        rules = self._sidecars[0].decide(gus, "view", Entity("doc", str(plan)), explain=True).rules
        forbids = [rule["rule"] for rule in rules if rule["holds"] and rule["effect"] == "forbid"]
        self._note("outsider_forbidden_by", "The rule that forbids it", forbids)

    def _unshare(self, share: int, plan: int) -> None:
        self._say("\nAnn takes back the team's share. The service deletes the row, at `remote_apply`.")
        self._note("before_unshare", "Before, the sidecars let Bo view the Plan", self._ask_all("bo", plan))
        self._call("ann", "DELETE", f"/shares/{share}")
        self._note("after_unshare", "As soon as COMMIT has returned", self._ask_all("bo", plan))
        self._note("list_after_unshare", "Bo sees", self._titles("bo"))

    def _unshare_while_attrium_lags(self, plan: int) -> None:
        self._say("\nThat was no lucky race. Ann takes back a share from Cy while replication is paused.")
        share = self._create("ann", f"/documents/{plan}/shares", {"access": "editor", "user_id": "cy"})
        self._note("before_slow_unshare", "Before, the sidecars let Cy view it", self._ask_all("cy", plan))
        with ThreadPoolExecutor() as background, self._replication_paused():
            unshare = background.submit(self._call, "ann", "DELETE", f"/shares/{share}")
            wait_until("the unshare waits or ends", lambda: self._waiting_statements() or unshare.done())
            self._note("waiting_for_attrium", "PostgreSQL holds back", self._waiting_statements())
        unshare.result()
        self._note("after_slow_unshare", "Replication resumes, and COMMIT returns", self._ask_all("cy", plan))

    def _revoke_in_other_ways(self, projects: int, plan: int, budget: int) -> None:
        self._say("\nEvery other revocation works in the same way.")
        self._create("ann", f"/folders/{projects}/shares", {"access": "viewer", "team_id": "design"})
        self._call("ann", "PUT", "/teams/design/members/cy")
        self._note("in_team", "Projects is shared again, and Cy joins design", self._ask_all("cy", plan))
        self._call("ann", "DELETE", "/teams/design/members/cy")
        self._note("out_of_team", "Cy leaves design", self._ask_all("cy", plan))
        self._call("ann", "PUT", "/roles/auditor", {"permissions": []})
        self._note("role_emptied", "Auditors such as Di lose `view`", self._ask_all("di", plan))
        self._create("ann", f"/documents/{budget}/shares", {"access": "viewer", "user_id": "cy"})
        self._note("before_deletion", "Cy gets a share of the Budget", self._ask_all("cy", budget))
        self._call("ann", "DELETE", f"/documents/{budget}")
        self._note("after_deletion", "The Budget is marked as deleted", self._ask_all("cy", budget))

    @contextmanager
    def _replication_paused(self) -> Iterator[None]:
        """Pauses the process of the throwaway PostgreSQL that sends changes to Attrium."""
        ((sender,),) = query(self._stack.superuser_database, "SELECT pid FROM pg_stat_replication")
        assert isinstance(sender, int)
        os.kill(sender, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(sender, signal.SIGCONT)

    def _waiting_statements(self) -> list[object]:
        waiting = "SELECT query FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
        return [statement for (statement,) in query(self._stack.superuser_database, waiting)]

    def _note(self, name: str, caption: str, value: object) -> None:
        self.observed[name] = value
        self._say(f"  {caption}: {json.dumps(value)}")

    def _ask_all(self, user: str, document: int) -> list[bool]:
        """Asks each sidecar, once, whether the user may view the document."""
        subject = Entity("user", user)
        resource = Entity("doc", str(document))
        return [sidecar.decide(subject, "view", resource).allowed for sidecar in self._sidecars]

    def _open(self, user: str, document: int) -> int:
        status, _ = self._request(user, "GET", f"/documents/{document}")
        return status

    def _titles(self, user: str) -> list[str]:
        return [document["title"] for document in self._call(user, "GET", "/documents")]

    def _create(self, user: str, path: str, body: object) -> int:
        return int(self._call(user, "POST", path, body)["id"])

    def _call(self, user: str, method: str, path: str, body: object = None) -> Any:
        """Makes a request that must succeed, and returns its JSON."""
        status, text = self._request(user, method, path, body)
        if status >= 300:
            sys.exit(f"{method} {path} answered {status}: {text}")
        return json.loads(text) if text else None

    def _request(self, user: str, method: str, path: str, body: object = None) -> tuple[int, str]:
        data = None if body is None else json.dumps(body).encode()
        headers = {"X-User": user, "Content-Type": "application/json"}
        request = urllib.request.Request(self._stack.service + path, data, headers, method=method)
        try:
            with opener.open(request, timeout=60) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.read().decode()
