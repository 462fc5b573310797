"""Asks a server through opa-python-client, and prints the answers."""

import json
import sys
from urllib.parse import urlsplit

from opa_client import OpaClient
from requests import HTTPError

url = urlsplit(sys.argv[1])
headers = {"Authorization": f"Bearer {sys.argv[2]}"}
with OpaClient(host=url.hostname, port=url.port, headers=headers, retries=0) as opa:
    answers = {
        "connected": opa.check_connection(),
        "healthy": opa.check_health({"bundles": True}),
        "ann": opa.query_rule({"user": "ann"}, "app", "allow").get("result"),
        "bo": opa.query_rule({"user": "bo"}, "app", "allow").get("result"),
        "package": opa.query_rule({}, "app"),
        "entity": opa.get_data("user/ann"),
    }
    try:
        opa.query_rule({"user": "bo"}, "app", "broken")
    except HTTPError as error:
        answers["broken"] = error.response.json()["code"]
print(json.dumps(answers))
