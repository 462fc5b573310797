"""Holds `attrium serve`, on a copy of examples/todo, to its OpenAPI description. It writes to the store.

Usage: openapi_check.py URL ADMIN_TOKEN PUBLISH_TOKEN [FILE]
"""

import json
import sys
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

METHODS = {"get", "put", "post", "patch", "delete"}
ROLES = {"sidecar", "authority"}


def send(url, method, target, headers, body=None):
    base = urlsplit(url)
    connection = (HTTPSConnection if base.scheme == "https" else HTTPConnection)(base.netloc, timeout=60)
    try:
        connection.request(method.upper(), base.path.rstrip("/") + target, body, headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read().decode()
    finally:
        connection.close()


def at(value, pointer):
    """What the JSON pointer after a `#` names."""
    for name in pointer.partition("#/")[2].split("/"):
        value = value[name]
    return value


def parse(media_type, text):
    if media_type == "application/jsonl":
        return [json.loads(line) for line in text.splitlines()]
    return json.loads(text) if media_type.endswith("json") else text


class Checker:
    """Its checks yield a line for each thing that is wrong."""

    def __init__(self, url, tokens, document):
        """`tokens` has a token for each of some security schemes."""
        self.url, self.tokens, self.document = url, tokens, document
        self.validator = Draft202012Validator(document)
        # By operation, the parameters that an earlier answer's links gave.
        self.linked = {}

    def resolve(self, item):
        return at(self.document, item["$ref"]) if "$ref" in item else item

    def misfits(self, what, value, described):
        for error in self.validator.evolve(schema=described.get("schema", {})).iter_errors(value):
            yield f"{what} does not fit its schema at {error.json_path}: {error.message}"

    def examples(self, item, where="#"):
        """Checks every example that stands beside a schema, whoever serves it."""
        if isinstance(item, dict) and "example" in item:
            yield from self.misfits(f"the example of {where}", item["example"], item)
        elif isinstance(item, dict | list):
            for name, part in item.items() if isinstance(item, dict) else enumerate(item):
                yield from self.examples(part, f"{where}/{name}")

    def answer(self, operation, response, expected):
        """Checks an answer, whose status must be `expected`, or with None any success."""
        status, headers, text = response
        if not (status == expected if expected else 200 <= status < 300):
            yield f"expected {expected or 'a success'}, and got {status}: {text[:200].strip()}"
            return
        responses = operation["responses"]
        described = responses.get(str(status)) or (responses.get("default") if status >= 400 else None)
        if not described:
            yield f"{status} is not described"
            return
        described = self.resolve(described)
        for name, header in described.get("headers", {}).items():
            if name in headers:
                yield from self.misfits(name, headers[name], header)
            elif header.get("required"):
                yield f"{status} lacks the header {name}"

        media_type = headers.get("Content-Type", "").partition(";")[0]
        if not text and "content" not in described:
            return
        if media_type not in described.get("content", {}):
            yield f"{status} has a body of the type {media_type!r}, which is not described"
            return
        try:
            body = parse(media_type, text)
        except ValueError as error:
            yield f"the body of {status} is not {media_type}: {error}"
            return
        misfits = list(self.misfits(f"the body of {status}", body, described["content"][media_type]))
        yield from misfits
        for link in () if misfits else described.get("links", {}).values():
            self.linked[link["operationId"]] = {
                name: at(body, pointer) for name, pointer in link["parameters"].items()
            }

    def operation(self, path, method, item):
        """Sends an operation's examples: first without its token, if it needs one that is at hand."""
        operation, body = item[method], None
        given = {"path": {}, "query": {}, "header": {}}
        for parameter in map(self.resolve, item.get("parameters", []) + operation.get("parameters", [])):
            name = parameter["name"]
            value = self.linked.get(operation["operationId"], {}).get(name, parameter.get("example"))
            if value is not None:
                given[parameter["in"]][name] = value if isinstance(value, str) else json.dumps(value)
            elif parameter.get("required"):
                yield f"the parameter {name} has no example"
                return
        target = path.format_map({name: quote(value, safe="") for name, value in given["path"].items()})
        target += f"?{urlencode(given['query'])}" if given["query"] else ""
        headers = given["header"]
        if "requestBody" in operation:
            media_type, content = next(iter(self.resolve(operation["requestBody"])["content"].items()))
            if "example" not in content:
                yield "the body has no example"
                return
            headers["Content-Type"], body = media_type, json.dumps(content["example"])

        security = operation.get("security", self.document["security"])
        token = next((token for scheme, token in self.tokens.items() if {scheme: []} in security), None)
        if token:
            for what, wrong in ("no token", {}), ("a wrong token", {"Authorization": "Bearer wrong"}):
                refusal = send(self.url, method, target, headers | wrong, body)
                yield from (f"with {what}, {line}" for line in self.answer(operation, refusal, 401))
            headers["Authorization"] = f"Bearer {token}"
        response = send(self.url, method, target, headers, body)
        yield from self.answer(operation, response, operation.get("x-example-status"))
        ids = response[1].get_all("X-Request-ID", [])
        if "X-Request-ID" in headers:
            if ids != [headers["X-Request-ID"]]:
                yield "X-Request-ID did not come back as it was sent"
        elif bool(ids) != (path.startswith("/forward-auth") and response[0] >= 400):
            yield "an X-Request-ID must be made for a gateway's refusal, and for nothing else"


def report(what, problems):
    problems = list(problems)
    print("FAIL" if problems else "ok  ", what, *(f"\n       {problem}" for problem in problems))
    return not problems


def main(url, admin_token, publish_token, file=None):
    if file:
        text = Path(file).read_text(encoding="utf-8")
    else:
        status, _, text = send(url, "get", "/openapi.json", {})
        if status != 200:
            return report("GET /openapi.json", [f"expected 200, and got {status}"])
    document = json.loads(text)
    errors = OpenAPIV31SpecValidator(document).iter_errors()
    if not report("the description is OpenAPI 3.1", (error.message for error in errors)):
        return False

    checker = Checker(url, {"adminToken": admin_token, "publishToken": publish_token}, document)
    passed = report("the examples fit their schemas", checker.examples(document))
    # In the document's order, which has what makes a thing before what deletes it.
    served = [
        report(f"{method.upper()} {path}", checker.operation(path, method, item))
        for path, item in document["paths"].items()
        for method in item
        if method in METHODS and ROLES.intersection(item[method]["tags"])
    ]
    print(f"{sum(served)} of {len(served)} operations are as described")
    return passed and bool(served) and all(served)


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    sys.exit(0 if main(*sys.argv[1:]) else 1)
