"""Starts the binary as the pods that the Helm chart renders would."""

import os
import re
import secrets
import shutil
import signal
import ssl
import sys
import time
from pathlib import Path
from urllib.parse import unquote, urlsplit

import yaml
from chart_tools import (
    CHART,
    EXAMPLE,
    PORTS,
    TODO,
    Failure,
    Server,
    call,
    only,
    passed,
    pod_templates,
    render,
    require,
    send,
    tls_secret,
    values_argument,
)

NAMESPACE = "auth"
SIDECAR_POD = "attrium-todo-1"
SHUTDOWN_DELAY_SECONDS = 2
RUNNING = {
    "authority": {
        "replicas": 2,
        "shutdownDelaySeconds": SHUTDOWN_DELAY_SECONDS,
        # The test signs a certificate for the names that this asks for.
        "tls": {"certManager": {"enabled": True, "issuerRef": {"name": "own"}}},
        # Attrium refuses this if it is written as 1e+06, or with a fraction.
        "settings": {"consistency": {"subscriptions": 1_000_000}},
    }
}
# Changes that the chart leaves to a running process.
RELOADED = {
    "authority": {
        "scimToken": True,
        "settings": {
            "consumers": {"default": {}, "shop": {"types": ["todo"]}},
            "publishers": {"default": {}, "ci": {}},
            "writers": {"shop": {"write": {"todo": ["*"]}}},
            "writes": {"schema": "refuse"},
            "logging": {"level": "debug"},
        },
    },
    "sidecar": {
        "settings": {
            "routes": [{"path": "/todos", "public": True}],
            "issuers": [{"issuer": "https://other.example.com", "audience": "todo", "jwks": "demo-keys"}],
            "enforcement": {"cors_preflight": True},
            "proxy": {"timeout": "30s"},
            "server": {"ready_while_stale": True},
            "logging": {"level": "debug"},
        }
    },
}
NOT_RELOADED = {role: {"settings": {"cache": {"size": "32MiB"}}} for role in ("authority", "sidecar")}


class Node:
    """Stands in for the kubelet and the cluster's network, which is all that `run` substitutes.

    A mount's path becomes a folder, and an address becomes a port on loopback.
    """

    def __init__(self, stack, binary, objects, secret_data):
        self.stack = stack
        self.binary = binary
        self.objects = objects
        self.secret_data = secret_data
        # From a name and port in the cluster, to what stands for them here.
        self.addresses = {}

    def files_of(self, volume):
        """The files of a ConfigMap's or a Secret's volume, by name."""
        if "secret" in volume:
            source = volume["secret"]
            data = self.secret_data[source["secretName"]]
        else:
            source = volume["configMap"]
            data = only(self.objects, "ConfigMap", source["name"])["data"]
        if "items" in source:
            return {item["path"]: data[item["key"]] for item in source["items"]}
        return data


class Container:
    """One container of a rendered pod, as a process. `ports` gives the port here for each of the pod's."""

    def __init__(self, node, pod_name, pod, spec, ports):
        self.node = node
        self.pod_name = pod_name
        self.spec = spec
        self.ports = ports
        self.volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        self.folder = Path.cwd() / pod_name
        self.server = None

    def localize(self, text):
        table = dict(self.node.addresses)
        for mount in self.spec["volumeMounts"]:
            table[mount["mountPath"]] = str(self.folder / mount["name"])
        for port, local_port in self.ports.items():
            table[f"0.0.0.0:{port}"] = f"127.0.0.1:{local_port}"
            table[f"127.0.0.1:{port}"] = f"127.0.0.1:{local_port}"
        choices = "|".join(re.escape(key) for key in table)
        return re.sub(rf"(?<![\w.-])(?:{choices})(?![\w.-])", lambda found: table[found[0]], text)

    def sync_volumes(self):
        """Writes the volumes as the kubelet does: each file links through `..data`, which is swapped at once."""
        for mount in self.spec["volumeMounts"]:
            require("subPath" not in mount, f"the kubelet would never update {mount['mountPath']}")
            folder = self.folder / mount["name"]
            folder.mkdir(parents=True, exist_ok=True)
            volume = self.volumes[mount["name"]]
            if "emptyDir" in volume:
                continue
            files = self.node.files_of(volume)
            version = folder / f"..{time.time_ns()}"
            version.mkdir()
            for name, text in files.items():
                (version / name).write_text(self.localize(text) if name == "attrium.toml" else text)
            (folder / "..new").symlink_to(version.name)
            (folder / "..new").replace(folder / "..data")
            for name in files:
                if not (folder / name).is_symlink():
                    (folder / name).symlink_to(f"..data/{name}")

    def environment(self):
        env = {}
        for variable in self.spec.get("env", []):
            match variable:
                case {"value": value}:
                    env[variable["name"]] = self.localize(value)
                case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                    env[variable["name"]] = self.pod_name
                case {"valueFrom": {"secretKeyRef": {"name": secret, "key": key}}}:
                    env[variable["name"]] = self.node.secret_data[secret][key]
                case _:
                    raise Failure(f"this test cannot fill in {variable}")
        return env

    def arguments(self):
        """The arguments as the container would get them."""
        env = self.environment()
        return [re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], word) for word in self.spec["args"]]

    def flag(self, name):
        return dict(word.split("=", 1) for word in self.arguments() if "=" in word)[name]

    def start(self, command=None):
        self.sync_volumes()
        env = self.environment()
        if "XDG_CACHE_HOME" in os.environ:
            env["XDG_CACHE_HOME"] = os.environ["XDG_CACHE_HOME"]
        command = command or [self.node.binary, *map(self.localize, self.arguments())]
        self.server = self.node.stack.enter_context(
            Server(f"{self.pod_name}-{self.spec['name']}", command, env)
        )

    def port(self, name_or_number):
        named = {port["name"]: port["containerPort"] for port in self.spec.get("ports", [])}
        return self.ports[named.get(name_or_number, name_or_number)]

    def get(self, path, port="attrium", scheme=None):
        scheme = scheme or self.spec["readinessProbe"]["httpGet"].get("scheme")
        ca = self.node.secret_data["attrium-tls"]["ca.crt"] if scheme == "HTTPS" else None
        return send(self.port(port), "GET", path, ca=ca)

    def probe(self, kind):
        request = self.spec[f"{kind}Probe"]["httpGet"]
        return self.get(request["path"], request["port"], request.get("scheme", "HTTP")).status

    def wait_for_probes(self, *kinds):
        for kind in kinds:
            self.server.wait_until(f"its {kind} probe passes", lambda kind=kind: self.probe(kind) == 200)

    def metric(self, series):
        lines = self.get("/metrics").text.splitlines()
        found = [line.split()[-1] for line in lines if line.startswith(f"{series} ")]
        require(found, f"{self.pod_name} has no metric {series}")
        return float(found[0])


class Fleet:
    """Two replicas, and the example's pod."""

    def __init__(self, stack, binary, postgres_url):
        self.arguments = [*EXAMPLE, values_argument(RUNNING)]
        objects = render(NAMESPACE, *self.arguments)
        self.tokens = {
            key: secrets.token_hex(16) for key in ("admin", "consumer-default", "publisher-default")
        }
        self.sidecar_tokens = {"consumer": self.tokens["consumer-default"], "api": secrets.token_hex(16)}
        self.certificate = only(objects, "Certificate")["spec"]
        self.tls = tls_secret(self.certificate["dnsNames"])
        self.database = database_secret(postgres_url)
        secret_data = {
            "attrium-database": self.database,
            "attrium-tokens": self.tokens,
            "attrium-sidecar": self.sidecar_tokens,
            self.certificate["secretName"]: self.tls,
        }
        self.node = Node(stack, binary, objects, secret_data)

        workload = only(objects, "StatefulSet")
        pod = workload["spec"]["template"]
        self.replicas = []
        for number in range(workload["spec"]["replicas"]):
            name = f"{workload['metadata']['name']}-{number}"
            replica = Container(self.node, name, pod, pod["spec"]["containers"][0], {8180: next(PORTS)})
            self.replicas.append(replica)
            self.add_name(f"{name}.{workload['spec']['serviceName']}", replica)
        # The Service always leads to the first replica, so the sidecar can find the second only as advertised.
        self.add_name(only(objects, "Service", "attrium")["metadata"]["name"], self.replicas[0])

        pod = only(objects, "Deployment")["spec"]["template"]
        ports = {port: next(PORTS) for port in (8180, 8080, 3000)}
        self.sidecar = Container(self.node, SIDECAR_POD, pod, pod["spec"]["initContainers"][0], ports)
        self.service = Container(self.node, SIDECAR_POD, pod, pod["spec"]["containers"][0], ports)
        self.proxy_port = ports[only(objects, "Service", "attrium-todo")["spec"]["ports"][0]["targetPort"]]
        self.members = [*self.replicas, self.sidecar]

    def add_name(self, name, replica):
        self.node.addresses[f"{name}.{NAMESPACE}.svc:8180"] = f"localhost:{replica.port('attrium')}"

    def start(self):
        for replica in self.replicas:
            self.require_local(replica.flag("--advertise"))
            replica.start()
        for replica in self.replicas:
            replica.wait_for_probes("startup", "liveness", "readiness")
        self.require_local(self.sidecar.flag("--authority"))
        self.sidecar.start()
        self.sidecar.wait_for_probes("startup", "liveness")
        _, script, port = self.service.spec["command"]
        self.service.start([sys.executable, self.service.localize(script), str(self.service.port(int(port)))])

    def require_local(self, url):
        require(
            urlsplit(url).netloc in self.node.addresses, f"no Service of the chart gives the name in {url}"
        )

    def command(self, token, *arguments):
        """Runs one of Attrium's commands against the second replica."""
        Path("token").write_text(self.tokens[token])
        Path("ca.crt").write_text(self.tls["ca.crt"])
        authority = f"--authority=https://localhost:{self.replicas[1].port('attrium')}"
        env = {"XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.cwd() / "cache"))}
        return call(self.node.binary, *arguments, authority, "--token-file=token", "--ca=ca.crt", env=env)

    def ask(self, user, method, path):
        """The status of a request through the proxy."""
        token = user and (TODO / f"demo/{user}.jwt").read_text().strip()
        body = "Sweep" if method == "POST" else None
        return send(self.proxy_port, method, path, token=token, body=body).status

    def expect(self, user, method, path, status):
        got = self.ask(user, method, path)
        require(got == status, f"{method} {path} by {user} got {got}, and not {status}")

    def upgrade(self, values):
        """Gives the running pods new values, and returns for each workload whether its pods would be replaced."""
        before = pod_templates(self.node.objects)
        self.arguments.append(values_argument(values))
        self.node.objects = render(NAMESPACE, *self.arguments)
        for member in self.members:
            member.sync_volumes()
        return [old != new for old, new in zip(before, pod_templates(self.node.objects), strict=True)]


def database_secret(url):
    """The Secret's data. If the URL has no password, PostgreSQL asks for none, and ignores the one made up here."""
    password = urlsplit(url).password
    if password is None:
        return {"url": url, "password": secrets.token_hex(16)}
    return {"url": url.replace(f":{password}@", "@", 1), "password": unquote(password)}


def check_certificate_names(fleet):
    """Attrium's own connections go to `localhost` here, so this asks for the names that a cluster would use."""
    first = fleet.replicas[0]
    urls = [(first, fleet.sidecar.flag("--authority"))]
    urls += [(replica, replica.flag("--advertise")) for replica in fleet.replicas]
    for replica, url in urls:
        try:
            send(
                replica.port("attrium"), "GET", "/readyz", ca=fleet.tls["ca.crt"], host=urlsplit(url).hostname
            )
        except ssl.SSLError as error:
            raise Failure(f"the Certificate does not cover {url}: {error}") from error


def check_publishing(fleet):
    lease = "attrium_lease_remaining_seconds"
    fleet.sidecar.server.wait_until("it has a lease", lambda: fleet.sidecar.metric(lease) > 0)
    require(fleet.sidecar.probe("readiness") == 503, "the sidecar is ready with no policies")
    fleet.command("admin", "import", TODO / "data/entities.json")
    project = shutil.copytree(TODO, "policies", ignore=shutil.ignore_patterns(".attrium"))
    fleet.command("publisher-default", "policy", "publish", project)
    fleet.sidecar.wait_for_probes("readiness")
    fleet.service.wait_for_probes("readiness")
    fleet.expect(None, "GET", "/todos", 401)
    fleet.expect("ann", "POST", "/todos", 201)

    forbid = 'forbid (principal == user::"ann", action == Action::"can_create_todo", resource);\n'
    Path(project, "policies/barred.cedar").write_text(forbid)
    fleet.command("publisher-default", "policy", "publish", project)
    fleet.expect("ann", "POST", "/todos", 403)
    fleet.expect("ann", "GET", "/todos", 200)
    fleet.expect("cy", "POST", "/todos", 201)


def evaluation_status(fleet, token):
    request = {
        "subject": {"type": "user", "id": "bo"},
        "action": {"name": "can_read_todos"},
        "resource": {"type": "todo", "id": "1"},
    }
    return send(
        fleet.sidecar.port("attrium"), "POST", "/access/v1/evaluation", token=token, body=request
    ).status


def check_status(fleet):
    names = [replica.pod_name for replica in fleet.replicas] + [f"{NAMESPACE}/{SIDECAR_POD}"]

    def has_all_names():
        listed = fleet.command("publisher-default", "status", "--json")
        return all(re.search(rf'"name":\s*"{name}"', listed) for name in names)

    fleet.replicas[1].server.wait_until(f"`attrium status` lists {names}", has_all_names)


def check_rotation(fleet):
    """Changes the Secrets alone."""
    old_api_token = fleet.sidecar_tokens["api"]
    require(evaluation_status(fleet, None) == 401, "the sidecar's API needs no token")
    require(evaluation_status(fleet, old_api_token) == 200, "the sidecar's API refuses its token")
    fleet.sidecar_tokens["api"] = secrets.token_hex(16)
    fleet.sidecar.sync_volumes()
    fleet.sidecar.server.wait_until(
        "the new API token is taken", lambda: evaluation_status(fleet, fleet.sidecar_tokens["api"]) == 200
    )
    require(evaluation_status(fleet, old_api_token) == 401, "the old API token is still taken")

    fleet.tls.update(tls_secret(fleet.certificate["dnsNames"]))
    for member in fleet.members:
        member.sync_volumes()
    for replica in fleet.replicas:
        # The probe now trusts only the new CA.
        replica.wait_for_probes("readiness")


def check_shutdown(fleet):
    leaving = fleet.replicas[0]
    started = time.monotonic()
    leaving.server.process.send_signal(signal.SIGTERM)
    leaving.server.wait_until("its readiness probe fails", lambda: leaving.probe("readiness") == 503)
    require(leaving.probe("liveness") == 200, "the replica does not serve during its delay")
    grace = only(fleet.node.objects, "StatefulSet")["spec"]["template"]["spec"][
        "terminationGracePeriodSeconds"
    ]
    status = leaving.server.process.wait(timeout=grace)
    lasted = time.monotonic() - started
    require(status == 0, f"after SIGTERM, the replica exited with {status}")
    require(lasted >= SHUTDOWN_DELAY_SECONDS, f"the replica exited {lasted:.1f} s after SIGTERM")

    fleet.replicas.remove(leaving)
    fleet.members.remove(leaving)
    remaining = fleet.replicas[0]
    remaining.server.wait_until(
        "the sidecar has moved here", lambda: remaining.metric("attrium_sidecars") == 1
    )
    fleet.sidecar.server.wait_until("it permits again", lambda: fleet.ask("bo", "GET", "/todos") == 200)


def check_upgrades(fleet):
    """The chart must replace pods for just those settings that Attrium says need a restart."""
    for key in ("consumer-shop", "publisher-ci", "writer-shop", "scim"):
        fleet.tokens[key] = secrets.token_hex(16)
    replaced = fleet.upgrade(RELOADED)
    require(not any(replaced), "settings that need no restart would replace pods")
    fleet.sidecar.server.wait_until("the route is public", lambda: fleet.ask(None, "GET", "/todos") == 200)
    replica = fleet.replicas[0]

    def takes_the_writer():
        options = {"token": fleet.tokens["writer-shop"], "ca": fleet.tls["ca.crt"], "body": {"done": True}}
        return send(replica.port("attrium"), "PATCH", "/v1/entities/todo/1", **options).status == 200

    replica.server.wait_until("the new writer may write", takes_the_writer)
    for member in fleet.members:
        for series in ("attrium_settings_restart_needed", "attrium_settings_broken"):
            require(member.metric(series) == 0, f"{series} is set at {member.pod_name}")

    replaced = fleet.upgrade(NOT_RELOADED)
    require(all(replaced), "a setting that needs a restart would leave pods running")
    for member in fleet.members:
        member.server.wait_until(
            "it asks for a restart",
            lambda member=member: member.metric("attrium_settings_restart_needed") == 1,
        )


def check_no_secret_shows(fleet, containers):
    values = [*fleet.tokens.values(), *fleet.sidecar_tokens.values(), fleet.database["password"]]
    for container in containers:
        shown = " ".join(container.arguments()) + container.server.log.read_text()
        require(all(value not in shown for value in values), f"{container.pod_name} shows a secret")


def run(stack, binary, postgres_url):
    binary = os.path.abspath(binary)
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    require(call(binary, "--version").split()[-1] == version, "the chart's appVersion is not the binary's")
    fleet = Fleet(stack, binary, postgres_url)
    containers = list(fleet.members)
    fleet.start()
    check_certificate_names(fleet)
    passed("two replicas and a sidecar start, answer their probes, and have the names that they need")
    check_publishing(fleet)
    passed("a published permit and then a forbid decide through the proxy")
    check_status(fleet)
    passed("attrium status has the pods' names")
    check_rotation(fleet)
    passed("a token, the certificate and its CA rotate with no restart")
    check_shutdown(fleet)
    passed("a replica serves through its delay, and the sidecar moves to the one that was advertised")
    check_upgrades(fleet)
    passed("pods are replaced for a setting that needs a restart, and for no other")
    check_no_secret_shows(fleet, containers)
    passed("no token or password is in an argument or a log")
