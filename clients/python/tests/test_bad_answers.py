"""What the client makes of a server that misbehaves, and of bad arguments."""

import json
import math
import os
import pickle
import socket
import time
import traceback
import unittest
from unittest import mock

from attrium import AttriumError, Client, Question
from servers import ANN, FIXTURES, PLAN, StandIn, response

PERMIT = '{"decision": true}'
TOKEN = "a-token-that-must-stay-secret"


class BadAnswers(unittest.TestCase):
    def setUp(self):
        self.server = self.enterContext(StandIn(response(PERMIT)))
        self.client = Client(self.server.url, token=TOKEN, authority_token="for-the-authority")

    def decide(self, **options):
        return self.client.decide(ANN, "view", PLAN, **options)

    def assert_fails(self, kind, call, *arguments, **options):
        with self.assertRaises(AttriumError) as caught:
            call(*arguments, **options)
        self.assertEqual(caught.exception.kind, kind)
        return caught.exception

    def test_good_answers_pass_over_one_connection(self):
        self.assertTrue(self.decide())
        self.assertTrue(self.decide())
        self.assertEqual(self.server.requests[0], self.server.requests[1])

    def test_malformed_answers_are_errors(self):
        sql = {"dialect": "sqlite", "columns": {"id": "id"}}
        calls = {
            "decide": self.decide,
            "batch of two": lambda: self.client.batch([Question(ANN, "view", PLAN)] * 2),
            "search": lambda: self.client.search_resources(ANN, "view", "doc"),
            "plan with SQL": lambda: self.client.plan(ANN, "view", "doc", sql=sql),
            "transact": lambda: self.client.transact([]),
        }
        bodies = json.loads((FIXTURES / "bad-answers.json").read_text())
        for name, call in calls.items():
            for body in bodies[name]:
                with self.subTest(call=name, body=body):
                    self.server.pieces = [response(body)]
                    self.assert_fails("malformed", call)

    def test_only_the_documented_status_counts(self):
        self.assert_fails("status", self.client.sync, "app")
        for status in ["201 Created", "403 Forbidden", "500 Error"]:
            self.server.pieces = [response(PERMIT, status)]
            self.assert_fails("status", self.decide)

    def test_an_answer_that_is_cut_short_is_an_error(self):
        self.server.hangs_up = True
        for piece in [b"", b"HTTP/1.1 200", response(PERMIT + " ")[:-1]]:
            self.server.pieces = [piece]
            self.assert_fails("connection", self.decide)

    def test_an_extra_answer_is_not_taken_for_the_next_one(self):
        self.server.pieces = [response('{"decision": false}') + response(PERMIT)]
        self.assertFalse(self.decide())
        self.assertFalse(self.decide())

    def test_a_withheld_value_is_a_denial(self):
        fault = {"status": 403, "cause": "withheld", "message": "no consent", "consent_url": "/consent"}
        self.server.pieces = [response(json.dumps({"decision": False, "context": {"error": fault}}))]
        decision = self.decide()
        self.assertFalse(decision)
        self.assertEqual(decision.context["error"], fault)

    def test_the_time_out_covers_a_trickle_endless_pages_and_a_name_lookup(self):
        self.server.delay = 0.02
        self.server.pieces = [bytes([byte]) for byte in response(PERMIT)]
        self.assert_fails("timeout", self.decide, timeout=0.2)
        self.server.pieces = [response('{"results": [], "page": {"next_token": "more"}}')]
        self.assert_fails("timeout", self.client.search_actions, ANN, PLAN, timeout=0.2)
        with mock.patch.object(socket, "getaddrinfo", lambda *_: time.sleep(1) or []):
            client = Client(f"http://localhost:{self.server.server_port}", timeout=0.1)
            self.assert_fails("timeout", client.decide, ANN, "view", PLAN)

    def test_no_redirect_or_proxy_gets_a_request(self):
        elsewhere = self.enterContext(StandIn(response(PERMIT)))
        self.server.pieces = [response("", "307 Moved", f"Location: {elsewhere.url}\r\n")]
        proxies = {"http_proxy": elsewhere.url, "all_proxy": elsewhere.url, "no_proxy": ""}
        with mock.patch.dict(os.environ, proxies):
            self.assert_fails("status", Client(self.server.url, token=TOKEN).decide, ANN, "view", PLAN)
        self.assertEqual(elsewhere.requests, [])

    def test_a_token_is_in_no_error_or_repr(self):
        shown = [repr(self.client), repr(vars(self.client.asynchronous))]
        for kind, echo in [
            ("status", response(TOKEN, "401 No")),
            ("connection", f"{TOKEN}\r\n\r\n".encode()),
        ]:
            self.server.pieces = [echo]
            error = self.assert_fails(kind, self.decide)
            shown += [repr(error), *traceback.format_exception(error)]
        for url, token in [(self.server.url, TOKEN + "\n"), (f"http://me:{TOKEN}@127.0.0.1", None)]:
            with self.assertRaises(ValueError) as caught:
                Client(url, token=token)
            shown.append(repr(caught.exception))
        self.assertNotIn(TOKEN, "".join(shown))

    def test_an_error_can_be_pickled(self):
        error = pickle.loads(pickle.dumps(self.assert_fails("status", self.client.sync, "app")))
        self.assertEqual((error.kind, error.status), ("status", 200))

    def test_a_name_stays_one_segment_and_each_side_gets_its_own_token(self):
        self.decide()
        self.server.pieces = [response("", "204 No Content")]
        self.client.sync("../a b?c#ü%")
        Client(self.server.url + "/prefix/", token=TOKEN).sync("app")
        expected = [
            ("/access/v1/evaluation", f"Bearer {TOKEN}"),
            ("/v1/sources/..%2Fa%20b%3Fc%23%C3%BC%25/sync", "Bearer for-the-authority"),
            ("/prefix/v1/sources/app/sync", None),
        ]
        self.assertEqual([request[:2] for request in self.server.requests], expected)

    def test_bad_arguments_send_nothing(self):
        for source in ["", ".", ".."]:
            self.assertRaises(ValueError, self.client.sync, source)
        for key in ["", "a\r\nX-Other: b"]:
            self.assertRaises(ValueError, self.client.transact, [], idempotency_key=key)
        for timeout in [0, math.inf, math.nan]:
            self.assertRaises(ValueError, self.decide, timeout=timeout)
        self.assertRaises(ValueError, self.client.decide, ANN, "view", PLAN, {"risk": math.nan})
        self.assertEqual(self.server.requests, [])
