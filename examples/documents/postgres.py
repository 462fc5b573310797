"""Runs a throwaway PostgreSQL server that Attrium can follow."""

import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg

SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "wal_level": "logical",
    # Only a transaction that asks for `remote_apply` waits for Attrium. At the default, every commit would.
    "synchronous_commit": "local",
}


@dataclass(frozen=True)
class Postgres:
    port: int
    password: str

    def url(self, role: str, password: str, database: str) -> str:
        return f"postgres://{role}:{password}@127.0.0.1:{self.port}/{database}"

    def superuser_url(self, database: str = "postgres") -> str:
        return self.url("postgres", self.password, database)


def find_programs() -> Path:
    """The folder of PostgreSQL's server programs. Debian and Red Hat keep them off the PATH."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *Path("/usr").glob("pgsql-*/bin/initdb")]
    if not found:
        sys.exit("PostgreSQL's server is missing. Install it, or put the folder of `initdb` on the PATH.")
    return max(found).parent


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def process_options(folder: Path) -> dict[str, Any]:
    """How to run a server program. PostgreSQL refuses to run as root, so root gives the folder to `nobody`."""
    # In a session of its own, the server gets no Ctrl-C, and so can be stopped after its clients.
    options: dict[str, Any] = {"cwd": folder, "start_new_session": True}
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        for path in [folder, *folder.iterdir()]:
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
    return options


def accepts_connections(postgres: Postgres) -> bool:
    try:
        psycopg.connect(postgres.superuser_url(), connect_timeout=5).close()
    except psycopg.OperationalError:
        return False
    return True


@contextmanager
def throwaway_postgres() -> Iterator[Postgres]:
    """Starts a server on a free port of this machine. At the end, it stops it and deletes its files."""
    programs = find_programs()
    password = secrets.token_hex(16)
    with tempfile.TemporaryDirectory(prefix="attrium-postgres-") as temporary:
        folder = Path(temporary)
        (folder / "password").write_text(password)
        options = process_options(folder)
        initdb = [str(programs / "initdb"), "--no-sync", "--encoding=UTF8", "--locale=C", "--pgdata=data"]
        initdb += ["--username=postgres", "--pwfile=password", "--auth=scram-sha-256"]
        made = subprocess.run(initdb, capture_output=True, text=True, check=False, **options)
        if made.returncode != 0:
            sys.exit(f"initdb failed:\n{made.stderr}")

        postgres = Postgres(free_port(), password)
        command = [str(programs / "postgres"), "-D", "data", "-p", str(postgres.port)]
        command += [f"--{name}={value}" for name, value in SETTINGS.items()]
        log = folder / "server.log"
        with log.open("w") as output:
            server = subprocess.Popen(command, stdout=output, stderr=output, **options)
        try:
            deadline = time.monotonic() + 60
            while not accepts_connections(postgres):
                if server.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"PostgreSQL did not start:\n{log.read_text()}")
                time.sleep(0.05)
            yield postgres
        finally:
            # This is PostgreSQL's immediate shutdown, which waits for no client and saves nothing.
            server.send_signal(signal.SIGQUIT)
            server.wait()
