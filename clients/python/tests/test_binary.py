"""The calls, against an authority and a sidecar."""

import asyncio
import multiprocessing
import os
import shutil
import sqlite3
import ssl
import subprocess
import sys
import tempfile
import time
import unittest
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import attrium
from attrium import Action, AttriumError, Client, Entity, Question
from servers import ADMIN_TOKEN, ANN, API_TOKEN, BO, BROKEN, CY, FIXTURES, NOTES, PLAN, SYNC_TOKEN, Attrium

SQL = {
    "dialect": "sqlite",
    "columns": {"id": "id", "level": "level", "owner": {"column": "owner", "type": "user"}},
}


class Case(unittest.TestCase):
    def failure(self, call, *arguments, **options):
        with self.assertRaises(AttriumError) as caught:
            call(*arguments, **options)
        return caught.exception


class Package(unittest.TestCase):
    def test_it_is_installed_with_its_types_and_needs_no_fastapi(self):
        folder = Path(attrium.__file__).parent
        self.assertTrue(folder.is_relative_to(sys.prefix))
        self.assertTrue((folder / "py.typed").exists())
        script = "import attrium, sys; print('fastapi' in sys.modules)"
        self.assertEqual(subprocess.check_output([sys.executable, "-c", script]), b"False\n")


class Fleet(Case):
    @classmethod
    def setUpClass(cls):
        cls.authority = cls.enterClassContext(Attrium("authority", "stored"))
        cls.sidecar = cls.enterClassContext(Attrium("serve", "stored", "--authority", cls.authority.url))
        cls.client = Client(
            cls.sidecar.url, token=API_TOKEN, authority_url=cls.authority.url, authority_token=ADMIN_TOKEN
        )

    def test_only_a_permit_is_truthy(self):
        self.assertTrue(self.client.decide(ANN, "edit", PLAN))
        self.assertFalse(self.client.decide(BO, "edit", PLAN))

    def test_a_forbid_fires_on_attributes_properties_and_context(self):
        for rule, *question in [
            ("suspended", CY, "edit", NOTES),
            ("suspended", Entity("user", "ann", {"suspended": True}), "edit", PLAN),
            ("too-secret", ANN, "edit", Entity("doc", "plan", {"level": 4})),
            ("blocked-network", ANN, "edit", PLAN, {"network": "blocked"}),
            ("no-bulk", ANN, Action("edit", {"bulk": True}), PLAN),
        ]:
            decision = self.client.decide(*question, explain=True)
            (item,) = self.client.batch([Question(*question)], explain=True)
            for denial in [decision, item]:
                self.assertFalse(denial)
                self.assertIn(rule, [found["rule"] for found in denial.rules if found["holds"]])

    def test_a_fault_is_an_error_with_its_cause(self):
        error = self.failure(self.client.decide, ANN, "view", BROKEN)
        self.assertEqual((error.kind, error.status, error.fault), ("undecided", 500, "error"))

    def test_a_batch_keeps_its_order_and_has_no_truth_value(self):
        decisions = self.client.batch(Question(user, "view", PLAN) for user in [ANN, CY, BO])
        self.assertEqual([decision.allowed for decision in decisions], [True, False, True])
        self.assertRaises(TypeError, bool, decisions)
        self.assertEqual(self.client.batch([]), ())

    def test_a_batch_with_a_fault_is_an_error_that_has_the_rest(self):
        error = self.failure(self.client.batch, [Question(ANN, "view", PLAN), Question(ANN, "view", BROKEN)])
        self.assertEqual(error.kind, "undecided")
        self.assertEqual([decision.allowed for decision in error.partial], [True, False])

    def test_searches_find_resources_subjects_and_actions(self):
        self.assertEqual([match.id for match in self.client.search_resources(ANN, "view", "doc")], ["plan"])
        self.assertEqual(self.client.search_resources(ANN, "view", "doc", {"network": "blocked"}), [])
        self.assertEqual(sorted(self.client.search_actions(ANN, PLAN)), ["edit", "view"])
        ann, bo = self.client.search_subjects("user", "view", PLAN, explain=True)
        self.assertEqual((ann.id, ann.rules[0]["rule"]), ("ann", "owners"))
        self.assertEqual((bo.id, bo.rules[0]["grant"]), ("bo", "plan-for-design"))

    def test_a_search_follows_its_pages(self):
        ids = [f"{number:04}" for number in range(1100)]
        owned = {"owner": {"type": "user", "id": "ann"}}
        self.client.transact({"type": "page", "id": id, "put": owned} for id in ids)
        found = self.client.search_resources(ANN, "view", "page", timeout=60)
        self.assertEqual([match.id for match in found], ids)

    def test_a_search_with_an_undecided_candidate_is_an_error(self):
        error = self.failure(self.client.search_resources, ANN, "view", "memo")
        self.assertEqual((error.kind, [match.id for match in error.partial]), ("undecided", ["sound"]))

    def test_a_plan_filters_rows(self):
        rows = [("mine", "ann", None), ("secret", "ann", 5), ("other", "cy", 1)]
        sql = self.client.plan(ANN, "edit", "doc", sql=SQL).sql
        with closing(sqlite3.connect(":memory:")) as database:
            database.execute("CREATE TABLE docs (id, owner, level)")
            database.executemany("INSERT INTO docs VALUES (?, ?, ?)", rows)
            found = database.execute(f"SELECT id FROM docs WHERE {sql.where}", sql.parameters).fetchall()
        self.assertEqual(found, [("mine",)])
        plan = self.client.plan(CY, "edit", "doc", references={"owner": "user"})
        self.assertEqual(plan.filter, {"kind": "KIND_ALWAYS_DENIED"})
        self.assertRaises(ValueError, lambda: plan.sql)

    def test_a_plan_that_lacks_a_column_is_an_error(self):
        error = self.failure(self.client.plan, ANN, "edit", "doc", sql=SQL | {"columns": {"id": "id"}})
        self.assertEqual((error.kind, error.status), ("status", 422))

    def test_a_repeated_share_does_not_undo_its_revocation(self):
        sheet = Entity("sheet", 'ü/../?#"')
        grant = {"template": "viewer", "principal": "user/bo", "resource": {"type": "sheet", "id": sheet.id}}
        share = [{"grant": "sheet-for-bo", "put": grant}]
        version = self.client.transact(share, idempotency_key="share 1")
        self.assertTrue(self.client.decide(BO, "view", sheet))
        self.assertGreater(self.client.transact([{"grant": "sheet-for-bo", "delete": True}]), version)
        self.client.transact(share, idempotency_key="share 1")
        self.assertFalse(self.client.decide(BO, "view", sheet))

    def test_a_refused_write_or_sync_is_an_error(self):
        error = self.failure(self.client.transact, [{"type": "user", "id": "nobody", "if_match": "*"}])
        self.assertEqual(error.status, 412)
        self.assertIn("writes[0]", str(error))
        self.assertEqual(self.failure(self.client.sync, "unknown").status, 404)

    def test_a_wrong_token_is_an_error(self):
        client = Client(self.sidecar.url, token="wrong")
        self.assertEqual(self.failure(client.decide, ANN, "edit", PLAN).status, 401)

    def test_threads_and_forked_workers_share_a_client(self):
        def answers(_=None):
            return [self.client.decide(user, "edit", PLAN).allowed for user in [ANN, BO] * 5]

        with ThreadPoolExecutor(8) as threads:
            self.assertEqual(list(threads.map(answers, range(8))), [[True, False] * 5] * 8)
        fork = multiprocessing.get_context("fork")
        worker = fork.Process(target=lambda: sys.exit(answers() != [True, False] * 5), daemon=True)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            worker.start()
        self.assertEqual(answers(), [True, False] * 5)
        worker.join(30)
        self.assertEqual(worker.exitcode, 0)

    def test_async_calls_run_together_in_one_loop_after_another(self):
        client = self.client.asynchronous

        async def answers():
            calls = [asyncio.create_task(client.decide(user, "edit", PLAN)) for user in [ANN, BO] * 20]
            return [decision.allowed for decision in await asyncio.gather(*calls)]

        for _ in range(2):
            self.assertEqual(asyncio.run(answers()), [True, False] * 20)

    def test_a_call_that_is_not_awaited_has_no_truth_value(self):
        with closing(self.client.asynchronous.decide(BO, "edit", PLAN)) as pending:
            self.assertRaisesRegex(TypeError, "await", bool, pending)


class Outages(Case):
    def failures(self, client):
        """The kinds of error that the calls end with."""
        errors = [
            self.failure(client.decide, ANN, "edit", PLAN),
            self.failure(client.batch, [Question(ANN, "edit", PLAN)]),
            self.failure(client.search_resources, ANN, "edit", "doc"),
            self.failure(client.search_subjects, "user", "edit", PLAN),
            self.failure(client.search_actions, ANN, PLAN),
            self.failure(client.plan, ANN, "edit", "doc", sql=SQL),
            self.failure(client.transact, [{"type": "user", "id": "di", "put": {}}]),
            self.failure(client.sync, "app"),
        ]
        return {error.kind for error in errors}

    def test_every_call_to_a_paused_server_times_out_and_no_late_answer_is_used(self):
        with Attrium("serve", "stored") as server:
            client = Client(server.url, token=API_TOKEN, timeout=0.1, authority_timeout=0.1)
            self.assertTrue(client.decide(ANN, "edit", PLAN, timeout=30))
            with server.paused():
                began = time.monotonic()
                self.assertEqual(self.failures(client), {"timeout"})
                self.assertLess(time.monotonic() - began, 4)
            self.assertFalse(client.decide(BO, "edit", PLAN, timeout=30))

    def test_every_call_to_a_stopped_server_fails_until_it_is_back(self):
        with Attrium("serve", "stored") as server:
            client = Client(server.url, token=API_TOKEN)
            self.assertTrue(client.decide(ANN, "edit", PLAN))
        self.assertEqual(self.failures(client), {"connection"})
        with Attrium("serve", "stored", port=server.port):
            self.assertTrue(client.decide(ANN, "edit", PLAN))


class Tls(Case):
    def test_a_certificate_must_be_trusted(self):
        project = Path(self.enterContext(tempfile.TemporaryDirectory()))
        shutil.copytree(FIXTURES / "stored", project, dirs_exist_ok=True)
        subprocess.run([FIXTURES / "add-tls", project], check=True, capture_output=True)
        with Attrium("serve", project) as server:
            tls = ssl.create_default_context(cafile=project / "certificate.pem")
            self.assertTrue(Client(server.url, token=API_TOKEN, tls=tls).decide(ANN, "edit", PLAN))
            error = self.failure(Client(server.url, token=API_TOKEN).decide, ANN, "edit", PLAN)
            self.assertIn("certificate verify failed", str(error))


class Source(Case):
    def sql(self, statement):
        command = [os.environ["PSQL"], "--no-psqlrc", "--quiet", "--command", statement]
        subprocess.run([*command, os.environ["APP_DATABASE_URL"]], check=True)

    def test_a_commit_is_in_force_when_sync_returns(self):
        self.sql("CREATE TABLE users (id text PRIMARY KEY, suspended boolean)")
        self.sql("INSERT INTO users VALUES ('ann', false)")
        with Attrium("serve", "followed") as server:
            client = Client(server.url, token=API_TOKEN, authority_token=SYNC_TOKEN)
            for suspended in [True, False] * 5:
                self.sql(f"UPDATE users SET suspended = {suspended}")
                client.sync("app")
                self.assertEqual(client.decide(ANN, "view", PLAN).allowed, not suspended)
            self.assertEqual(self.failure(Client(server.url).sync, "app").status, 401)
