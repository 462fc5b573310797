"""Checks the Helm chart in examples/deploy/chart. Run it in an empty folder, with target/outside/bin on PATH.

Usage: helm_chart.py accept
       helm_chart.py run ATTRIUM_BINARY POSTGRES_URL

`accept` has a real kube-apiserver create what the chart renders. `run` starts the binary as the rendered pods
would, on an empty database. Neither runs a pod, and every server listens on loopback.
"""

import copy
import datetime
import json
import os
import random
import re
import secrets
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
CHART = EXAMPLES / "deploy/chart"
TODO = EXAMPLES / "proxy"
# The arguments that docs/kubernetes.md gives for the example.
EXAMPLE = [
    f"--values={CHART}/values-example.yaml",
    f"--set-file=sidecar.files.demo-keys={TODO}/demo/keys.json",
]
# How long anything may take. A debug build with no compiled code in its cache, on a busy machine, needs it.
PATIENCE_SECONDS = 180


class Failure(Exception):
    pass


def require(condition, message):
    if not condition:
        raise Failure(message)


def passed(what):
    print(f"ok: {what}", flush=True)


# Programs, ports and certificates.


def call(*command, env=None):
    """Runs a program to its end, and returns what it printed."""
    command = [str(word) for word in command]
    done = subprocess.run(
        command, check=False, env=env, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    require(done.returncode == 0, f"`{' '.join(command)}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout


class Server:
    """A program that runs until the `with` block ends. Its output is shown if the block fails."""

    def __init__(self, name, command, env=None):
        self.name = name
        self.log = Path(f"{name}.log")
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.process.kill()
        self.process.wait()
        if failure:
            lines = self.log.read_text().splitlines()[-20:]
            print(f"The end of {self.log}:", *lines, sep="\n  ", file=sys.stderr)

    def wait_until(self, what, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        cause = ""
        while time.monotonic() < deadline:
            require(self.process.poll() is None, f"{self.name} ended while this was awaited: {what}")
            try:
                if condition():
                    return
            except (OSError, HTTPException) as error:
                cause = f" ({error})"
            time.sleep(0.1)
        raise Failure(f"at {self.name}, this never came true: {what}{cause}")


def free_ports():
    """Yields ports below those that the system hands out, and below those that the Rust tests take."""
    for port in random.sample(range(12_000, 20_000), 500):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        yield port


PORTS = free_ports()


class Reply(NamedTuple):
    status: int
    text: str


def send(port, method, path, *, token=None, body=None, ca=None, host="localhost"):
    """Sends a request to loopback. With `ca` it uses TLS, and the certificate must be one for `host`."""
    headers = {"Content-Type": "application/json"}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.connect()
        if ca:
            context = ssl.create_default_context(cadata=ca)
            connection.sock = context.wrap_socket(connection.sock, server_hostname=host)
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        return Reply(response.status, response.read().decode())
    finally:
        connection.close()


def tls_secret(names):
    """The data of a kubernetes.io/tls Secret for some DNS names, signed by a new CA, as cert-manager makes it."""
    ca_key = ec.generate_private_key(ec.SECP256R1())
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)

    def certificate(subject, public_key, extension):
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=ca"),
            subject_name=x509.Name.from_rfc4514_string(subject),
            public_key=public_key,
            serial_number=x509.random_serial_number(),
            not_valid_before=now - datetime.timedelta(hours=1),
            not_valid_after=now + datetime.timedelta(days=1),
        )
        signed = builder.add_extension(extension, critical=False).sign(ca_key, hashes.SHA256())
        return signed.public_bytes(serialization.Encoding.PEM).decode()

    alternative_names = x509.SubjectAlternativeName([x509.DNSName(name) for name in names])
    key_format = serialization.PrivateFormat.TraditionalOpenSSL
    key_text = key.private_bytes(serialization.Encoding.PEM, key_format, serialization.NoEncryption())
    return {
        "ca.crt": certificate("CN=ca", ca_key.public_key(), x509.BasicConstraints(ca=True, path_length=0)),
        "tls.crt": certificate("CN=server", key.public_key(), alternative_names),
        "tls.key": key_text.decode(),
    }


# Helm.


def helm(*arguments):
    """Runs Helm with none of the user's settings, so the only cluster that it can know is ours."""
    home = Path.cwd()
    env = {"PATH": os.environ["PATH"], "HOME": str(home), "KUBECONFIG": str(home / "kubeconfig")}
    return call("helm", *arguments, env=env)


def values_argument(values):
    path = Path(f"values-{secrets.token_hex(4)}.json")
    path.write_text(json.dumps(values))
    return f"--values={path}"


def render(namespace, *arguments, chart=CHART, release="attrium"):
    text = helm("template", release, chart, f"--namespace={namespace}", *arguments)
    objects = [item for item in yaml.safe_load_all(text) if item]
    require(objects, f"{chart} rendered nothing")
    return objects


def of_kind(objects, *kinds):
    return [item for item in objects if item["kind"] in kinds]


def only(objects, kind, name=None):
    found = [item for item in of_kind(objects, kind) if name in (None, item["metadata"]["name"])]
    require(len(found) == 1, f"the chart rendered {len(found)} of {kind} {name or ''}, and not one")
    return found[0]


def pod_templates(objects):
    return [item["spec"]["template"] for item in of_kind(objects, "StatefulSet", "Deployment")]


def label(item):
    return f"{item['kind']} {item['metadata']['name']}"


# `accept`.

OFFICE = {"ipBlock": {"cidr": "192.0.2.0/24"}}
ADDITIONS = {
    "env": [{"name": "OTEL_SERVICE_NAME", "value": "shop"}],
    "volumeMounts": [{"name": "more", "mountPath": "/more"}],
    "volumes": [{"name": "more", "emptyDir": {}}],
}
SIGN_IN_AND_LOG = {"sign_in": {"url": "https://shop.example.com"}, "log": {"enabled": True}}
EVERYTHING_ON = {
    "image": {"tag": "1", "pullSecrets": ["pull"]},
    "authority": {
        "database": {"caKey": "root.crt"},
        "scimToken": True,
        "tls": {"certManager": {"enabled": True, "issuerRef": {"kind": "ClusterIssuer", "name": "own"}}},
        "settings": {"consumers": {"shop": {}}, "writers": {"shop": {"grants": ["*"]}}, **SIGN_IN_AND_LOG},
        "files": {"ratings.csv": "a,b\n"},
        "persistence": {"enabled": True, "storageClass": "fast"},
        "disruptionBudget": {"maxUnavailable": "34%"},
        "sidecarNamespaces": ["shop"],
        "networkPolicy": {"from": [OFFICE], "egress": [{"to": [OFFICE], "ports": [{"port": 5432}]}]},
        "podAnnotations": {"team": "identity"},
        "nodeSelector": {"pool": "system"},
        "tolerations": [{"key": "system", "operator": "Exists"}],
        "priorityClassName": "system-cluster-critical",
        **ADDITIONS,
    },
    "sidecar": {"settings": SIGN_IN_AND_LOG, **ADDITIONS},
    "monitoring": {"monitors": True, "rules": True, "dashboard": True, "labels": {"release": "prometheus"}},
}
EVERYTHING_OFF = {
    "listenAddress": "[::]",
    "authority": {
        "database": {"passwordKey": ""},
        "tls": {"enabled": False},
        "disruptionBudget": {"enabled": False},
        "networkPolicy": {"enabled": False},
    },
}

# The fields of other projects' kinds that the chart may use. `dict` stands for a map of texts.
SELECTOR = {"matchLabels": dict}
ENDPOINT = {
    "port": str,
    "path": str,
    "interval": str,
    "scheme": str,
    "tlsConfig": {"serverName": str, "ca": {"secret": {"name": str, "key": str}}},
    "relabelings": [
        {"action": str, "sourceLabels": [str], "separator": str, "targetLabel": str, "replacement": str}
    ],
}
RULE = {"alert": str, "expr": str, "for": str, "labels": dict, "annotations": dict}
CUSTOM_KINDS = {
    ("monitoring.coreos.com", "ServiceMonitor"): {"selector": SELECTOR, "endpoints": [ENDPOINT]},
    ("monitoring.coreos.com", "PodMonitor"): {
        "selector": SELECTOR,
        "namespaceSelector": {"matchNames": [str]},
        "podMetricsEndpoints": [ENDPOINT],
    },
    ("monitoring.coreos.com", "PrometheusRule"): {"groups": [{"name": str, "rules": [RULE]}]},
    ("cert-manager.io", "Certificate"): {
        "secretName": str,
        "issuerRef": {"name": str, "kind": str, "group": str},
        "privateKey": {"algorithm": str, "rotationPolicy": str},
        "usages": [str],
        "dnsNames": [str],
    },
}

# An application's own chart, as docs/kubernetes.md describes it.
APPLICATION = """
{{ include "attrium.sidecar.configMap" .Subcharts.attrium }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: shop}
spec:
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels:
        app: shop
        {{- include "attrium.sidecar.labels" .Subcharts.attrium | nindent 8 }}
      annotations:
        {{- include "attrium.sidecar.annotations" .Subcharts.attrium | nindent 8 }}
    spec:
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      initContainers:
        {{- include "attrium.sidecar.container" .Subcharts.attrium | nindent 8 }}
      containers:
        - name: shop
          image: shop
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes:
        {{- include "attrium.sidecar.volumes" .Subcharts.attrium | nindent 8 }}
"""


def schema_of(shape):
    if shape is str:
        return {"type": "string"}
    if shape is dict:
        return {"type": "object", "additionalProperties": {"type": "string"}}
    if isinstance(shape, list):
        return {"type": "array", "items": schema_of(shape[0])}
    return {"type": "object", "properties": {name: schema_of(field) for name, field in shape.items()}}


def plural(kind):
    return re.sub("y$", "ie", kind.lower()) + "s"


class Cluster:
    """etcd and kube-apiserver, with no controller and no node."""

    def __init__(self, stack):
        self.port = next(PORTS)
        self.token = secrets.token_hex(16)
        tls = tls_secret(["localhost"])
        self.ca = tls["ca.crt"]
        for name, text in tls.items():
            Path(name).write_text(text)
        Path("tokens.csv").write_text(f"{self.token},admin,admin,system:masters\n")
        etcd_url = self.start_etcd(stack)
        command = [
            "kube-apiserver",
            f"--etcd-servers={etcd_url}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--secure-port={self.port}",
            "--tls-cert-file=tls.crt",
            "--tls-private-key-file=tls.key",
            "--token-auth-file=tokens.csv",
            "--service-account-issuer=https://localhost",
            "--service-account-key-file=tls.key",
            "--service-account-signing-key-file=tls.key",
            "--service-cluster-ip-range=10.96.0.0/24",
        ]
        self.server = stack.enter_context(Server("kube-apiserver", command, {"PATH": os.environ["PATH"]}))
        self.write_kubeconfig()

    @staticmethod
    def start_etcd(stack):
        port = next(PORTS)
        url = f"http://127.0.0.1:{port}"
        peer_url = f"http://127.0.0.1:{next(PORTS)}"
        command = [
            "etcd",
            "--data-dir=etcd",
            "--unsafe-no-fsync",
            f"--listen-client-urls={url}",
            f"--advertise-client-urls={url}",
            f"--listen-peer-urls={peer_url}",
            f"--initial-advertise-peer-urls={peer_url}",
            f"--initial-cluster=default={peer_url}",
        ]
        etcd = stack.enter_context(Server("etcd", command, {"PATH": os.environ["PATH"]}))
        etcd.wait_until("it is healthy", lambda: send(port, "GET", "/health").status == 200)
        return url

    def write_kubeconfig(self):
        cluster = {
            "server": f"https://127.0.0.1:{self.port}",
            "tls-server-name": "localhost",
            "certificate-authority": "ca.crt",
        }
        config = {
            "clusters": [{"name": "own", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": self.token}}],
            "contexts": [{"name": "own", "context": {"cluster": "own", "user": "admin"}}],
            "current-context": "own",
        }
        Path("kubeconfig").touch(mode=0o600)
        Path("kubeconfig").write_text(json.dumps(config))

    def send(self, method, path, body=None):
        return send(self.port, method, path, token=self.token, body=body, ca=self.ca)

    def answers(self, path):
        self.server.wait_until(f"{path} answers", lambda: self.send("GET", path).status == 200)

    def try_create(self, item, namespace=None, *, dry_run=False):
        version = item["apiVersion"]
        path = "/api/v1" if version == "v1" else f"/apis/{version}"
        if namespace:
            path += f"/namespaces/{namespace}"
        path += f"/{plural(item['kind'])}?fieldValidation=Strict"
        return self.send("POST", path + "&dryRun=All" if dry_run else path, item)

    def create(self, item, namespace=None, *, dry_run=False):
        reply = self.try_create(item, namespace, dry_run=dry_run)
        require(reply.status == 201, f"kube-apiserver refused {label(item)}: {reply.text}")

    def add_custom_kinds(self):
        for (group, kind), spec in CUSTOM_KINDS.items():
            schema = {"openAPIV3Schema": schema_of({"spec": spec})}
            definition = {
                "apiVersion": "apiextensions.k8s.io/v1",
                "kind": "CustomResourceDefinition",
                "metadata": {"name": f"{plural(kind)}.{group}"},
                "spec": {
                    "group": group,
                    "scope": "Namespaced",
                    "names": {"kind": kind, "plural": plural(kind)},
                    "versions": [{"name": "v1", "served": True, "storage": True, "schema": schema}],
                },
            }
            self.create(definition)
        for group, kind in CUSTOM_KINDS:
            self.answers(f"/apis/{group}/v1/{plural(kind)}")

    def add_namespace(self, name):
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.create({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
        # In a whole cluster, a controller makes this.
        self.create({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default"}}, name)


def pod_of(workload):
    """The pod that a controller would make. Pod Security is enforced on this, and not on its workload."""
    pod = copy.deepcopy(workload["spec"]["template"])
    pod["metadata"]["name"] = workload["metadata"]["name"] + "-0"
    for claim in workload["spec"].get("volumeClaimTemplates", []):
        name = claim["metadata"]["name"]
        pod["spec"]["volumes"].append({"name": name, "persistentVolumeClaim": {"claimName": name}})
    return {"apiVersion": "v1", "kind": "Pod", **pod}


def render_application(namespace):
    chart = Path("shop")
    (chart / "templates").mkdir(parents=True)
    dependency = {"name": "attrium", "version": "*", "repository": f"file://{CHART}"}
    description = {"apiVersion": "v2", "name": "shop", "version": "1.0.0", "dependencies": [dependency]}
    sidecar = {
        "authorities": ["https://attrium.attrium.svc:8180"],
        "ca": {"kind": "ConfigMap", "name": "trust"},
    }
    values = {"attrium": {"authority": {"enabled": False}, "sidecar": sidecar}}
    (chart / "Chart.yaml").write_text(json.dumps(description))
    (chart / "values.yaml").write_text(json.dumps(values))
    (chart / "templates/shop.yaml").write_text(APPLICATION)
    helm("dependency", "build", chart)
    objects = render(namespace, chart=chart, release="shop")
    require(len(objects) == 2, f"as a dependency, the chart added objects: {[*map(label, objects)]}")
    return objects


def check_selectors(objects):
    """The API server takes a selector that matches nothing, so this looks for a match for each."""
    pods = [template["metadata"]["labels"] for template in pod_templates(objects)]
    services = [item["metadata"]["labels"] for item in of_kind(objects, "Service")]
    selecting = ("Service", "PodDisruptionBudget", "NetworkPolicy", "ServiceMonitor", "PodMonitor")
    for item in of_kind(objects, *selecting):
        selector = item["spec"].get("podSelector") or item["spec"]["selector"]
        wanted = selector.get("matchLabels", selector).items()
        candidates = services if item["kind"] == "ServiceMonitor" else pods
        matches = sum(wanted <= labels.items() for labels in candidates)
        require(matches == 1, f"{label(item)} selects {matches} of the chart's objects, and not one")


def check_monitoring_files(objects):
    rules = yaml.safe_load((EXAMPLES / "monitoring/alerts.yml").read_text())
    require(only(objects, "PrometheusRule")["spec"] == rules, "the PrometheusRule is not alerts.yml")
    dashboard = only(objects, "ConfigMap", "attrium-dashboard")["data"]["attrium.json"]
    require(dashboard == (EXAMPLES / "monitoring/dashboard.json").read_text(), "the dashboard has changed")


def check_values_are_refused():
    for setting, cause in [
        ("authority.replica=2", "replica"),
        ("authority.settings.policies.source=folder", "`policies.source` belongs to the chart"),
        ("authority.tls.certManager.enabled=true", "issuerRef.name"),
        ("example.enabled=true", "values-example.yaml"),
    ]:
        try:
            render("refused", f"--set={setting}")
        except Failure as failure:
            said = str(failure).partition("failed:\n")[2]
            require(cause in said, f"{setting} was refused for another cause: {said}")
        else:
            raise Failure(f"the chart took {setting}")


def check_broken_objects_are_refused(cluster, objects, namespace):
    misspelt = copy.deepcopy(only(objects, "StatefulSet"))
    misspelt["spec"]["replica"] = 2
    monitor = copy.deepcopy(only(objects, "ServiceMonitor"))
    monitor["spec"]["endpoints"][0]["relabellings"] = []
    unrestricted = pod_of(only(objects, "Deployment"))
    unrestricted["spec"]["initContainers"][0]["securityContext"]["allowPrivilegeEscalation"] = True
    for item, cause in [
        (misspelt, "unknown field"),
        (monitor, "unknown field"),
        (unrestricted, "violates PodSecurity"),
    ]:
        item["metadata"]["name"] = "broken"
        reply = cluster.try_create(item, namespace, dry_run=True)
        require(reply.status >= 400 and cause in reply.text, f"{label(item)} got {reply}, and not `{cause}`")


def accept(stack):
    cluster = Cluster(stack)
    cases = {
        "defaults": [],
        "everything-on": [*EXAMPLE, values_argument(EVERYTHING_ON)],
        "everything-off": [*EXAMPLE, values_argument(EVERYTHING_OFF)],
    }
    rendered = {}
    for namespace, arguments in cases.items():
        helm("lint", "--strict", CHART, *arguments)
        rendered[namespace] = render(namespace, *arguments)
    rendered["application"] = render_application("application")
    everything = rendered["everything-on"]
    for _, kind in CUSTOM_KINDS:
        only(everything, kind)
    check_monitoring_files(everything)
    check_values_are_refused()
    passed("helm lint --strict passes, and faulty values are refused")

    cluster.answers("/readyz")
    cluster.add_custom_kinds()
    for namespace, objects in rendered.items():
        check_selectors(objects)
        cluster.add_namespace(namespace)
        for item in objects:
            cluster.create(item, namespace)
        workloads = of_kind(objects, "StatefulSet", "Deployment")
        require(workloads, f"{namespace} has no workload")
        for workload in workloads:
            cluster.create(pod_of(workload), namespace, dry_run=True)
        passed(f"kube-apiserver takes the {len(objects)} objects of `{namespace}`, and their pods")

    check_broken_objects_are_refused(cluster, everything, "everything-on")
    passed("kube-apiserver refuses a misspelt field, and a pod that is not restricted")

    # Kubernetes lets no update change a StatefulSet's claims, so the install has them already.
    cluster.add_namespace("installed")
    release = ["attrium", CHART, "--namespace=installed"]
    helm(
        "install",
        *release,
        values_argument({"authority": {"persistence": EVERYTHING_ON["authority"]["persistence"]}}),
    )
    helm("upgrade", *release, *cases["everything-on"])
    passed("helm install and helm upgrade succeed")


# `run`.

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


def main():
    # This way the servers are stopped when the test is.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped by SIGTERM"))
    try:
        with ExitStack() as stack:
            match sys.argv[1:]:
                case ["accept"]:
                    require_programs("helm", "etcd", "kube-apiserver")
                    accept(stack)
                case ["run", binary, postgres_url]:
                    require_programs("helm")
                    run(stack, binary, postgres_url)
                case _:
                    sys.exit(__doc__)
    except (Failure, subprocess.TimeoutExpired) as failure:
        sys.exit(f"failed: {failure}")


def require_programs(*names):
    for name in names:
        require(shutil.which(name), f"{name} is not on the PATH; run tests/outside/install")


if __name__ == "__main__":
    main()
