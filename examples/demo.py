"""Runs Attrium's processes for a demonstration, in a temporary copy of an example's folder."""

import argparse
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
ADMIN_TOKEN = os.urandom(16).hex()
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")


def binary() -> str:
    if named := os.environ.get("ATTRIUM"):
        return os.path.abspath(shutil.which(named) or named)
    subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
    return str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/attrium")


class Demo:
    def __init__(self, folder: Path, quiet: bool) -> None:
        self.folder, self.quiet, self.program = folder, quiet, binary()
        self.servers: list[subprocess.Popen[bytes]] = []
        self.urls: dict[str, str] = {}
        self.environment = {
            name: value for name, value in os.environ.items() if not name.startswith("ATTRIUM_")
        }
        self.environment["ATTRIUM_ADMIN_TOKEN"] = ADMIN_TOKEN

    def say(self, text: str) -> None:
        if not self.quiet:
            print(text, flush=True)

    def attrium(self, *arguments: str, given: str = "", may_fail: bool = False) -> str:
        """Runs a command, shows what it says on standard error, and returns its output."""
        command = [self.program, *arguments]
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=self.environment,
            input=given,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode != 0 and not (may_fail and done.stdout):
            sys.exit(f"attrium {' '.join(arguments)}\n{done.stderr}")
        for line in done.stderr.splitlines():
            self.say(f"    {line}")
        return done.stdout.strip()

    def start(self) -> None:
        """Starts every project, each on a free port in place of the one that the settings name."""
        files = sorted(self.folder.glob("*/attrium.toml"))
        sockets = {
            old: socket.create_server(("127.0.0.1", 0))
            for f in files
            for old in ADDRESS.findall(f.read_text())
        }
        moved = {old: f"127.0.0.1:{taken.getsockname()[1]}" for old, taken in sockets.items()}
        for taken in sockets.values():
            taken.close()
        for file in files:
            file.write_text(ADDRESS.sub(lambda old: moved[old[0]], file.read_text()))
            name, log = file.parent.name, file.with_name("server.log")
            self.urls[name] = "http://" + ADDRESS.findall(file.read_text())[0]
            role = "serve" if (file.parent / "policies").is_dir() else "authority"
            command = [self.program, role, name, "--listen", self.urls[name].removeprefix("http://")]
            with log.open("w") as out:
                self.servers.append(
                    subprocess.Popen(command, cwd=self.folder, env=self.environment, stdout=out, stderr=out)
                )
            while "listening on" not in log.read_text():
                if self.servers[-1].poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.05)
            self.say(f"{name} is at {self.urls[name]}.")

    def call(self, name: str, method: str, path: str, body: object) -> Any:
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {ADMIN_TOKEN}"}
        request = urllib.request.Request(
            self.urls[name] + path, json.dumps(body).encode(), headers, method=method
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as answer:
            return json.load(answer)

    def enrol(self, wallet: str, member: str) -> None:
        """Makes a wallet, and has its owner's organisation record its key."""
        user, provider = member.split("@")
        key = self.attrium("key", wallet, "--member", member, "--thumbprint")
        self.call(provider, "PATCH", f"/v1/entities/user/{user}", {"holder_key": key})

    def decide(self, name: str, subject: object, action: str) -> Any:
        request = {
            "subject": subject,
            "action": {"name": action},
            "resource": {"type": "service", "id": name},
        }
        answer = self.call(name, "POST", "/access/v1/evaluation", request)
        self.say(f"  May {json.dumps(subject)} {action}? {json.dumps(answer)}")
        return answer


@contextmanager
def running(example: Path, description: str) -> Iterator[tuple[Demo, dict[str, object]]]:
    """Gives a demonstration, and what it prints at the end with --json."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--json", action="store_true", help="print only what was observed")
    quiet = parser.parse_args().json
    observed: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as temporary:
        demo = Demo(shutil.copytree(example, Path(temporary) / "demo"), quiet)
        try:
            yield demo, observed
        finally:
            for server in demo.servers:
                server.terminate()
            for server in demo.servers:
                server.wait()
    if quiet:
        print(json.dumps(observed, indent=2))
