"""The dependency, in a FastAPI application that Uvicorn serves."""

import socket
import threading
import unittest
from typing import Annotated

import uvicorn
from attrium import AsyncClient, Client, Decision, Entity
from attrium.fastapi import require
from fastapi import FastAPI, Header
from servers import API_TOKEN, Attrium, get


def user(x_user: Annotated[str, Header()]):
    return Entity("user", x_user)


async def item(kind: str, name: str):
    return Entity(kind, name)


def network(network: str = "office"):
    return {"network": network}


class Dependency(unittest.TestCase):
    def setUp(self):
        self.attrium = self.enterContext(Attrium("serve", "stored"))
        self.reached = []
        app = FastAPI()
        client = AsyncClient(self.attrium.url, token=API_TOKEN, timeout=1)
        may_edit = require(client, "edit", subject=user, resource=item, context=network)
        may_view = require(Client(self.attrium.url, token=API_TOKEN), "view", subject=user, resource=item)

        @app.get("/edit/{kind}/{name}", dependencies=[may_edit])
        def edit(name: str):
            self.reached.append(name)

        @app.get("/view/{kind}/{name}")
        async def view(decision: Annotated[Decision, may_view]):
            return decision.allowed

        listener = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        self.addCleanup(thread.join)
        self.addCleanup(setattr, server, "should_exit", True)

    def status(self, name, path):
        return get(self.url + path, {"X-User": name})[0]

    def test_only_a_permit_reaches_the_route(self):
        self.assertEqual(self.status("ann", "/edit/doc/plan"), 200)
        self.assertEqual(self.status("bo", "/edit/doc/plan"), 403)
        self.assertEqual(self.status("cy", "/edit/doc/notes"), 403)
        self.assertEqual(self.status("ann", "/edit/doc/plan?network=blocked"), 403)
        self.assertEqual(get(f"{self.url}/edit/doc/plan")[0], 422)
        self.assertEqual(self.reached, ["plan"])
        self.assertEqual(get(f"{self.url}/view/doc/plan", {"X-User": "bo"}), (200, "true"))
        self.assertEqual(self.status("cy", "/view/doc/notes"), 403)

    def test_no_decision_gives_503(self):
        with self.assertLogs("attrium") as logs:
            self.assertEqual(self.status("ann", "/edit/memo/broken"), 503)
            with self.attrium.paused():
                self.assertEqual(self.status("ann", "/edit/doc/plan"), 503)
            self.attrium.stop()
            self.assertEqual(self.status("ann", "/edit/doc/plan"), 503)
        self.assertEqual(len(logs.output), 3)
        self.assertEqual(self.reached, [])
