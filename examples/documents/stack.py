"""Starts PostgreSQL, an authority, three sidecars and the service, and stops them again."""

import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import attrium
import psycopg
from postgres import Postgres, throwaway_postgres
from service.models import Base
from sqlalchemy import NullPool, create_engine

HERE = Path(__file__).resolve().parent
ANNOUNCED_URL = re.compile(r"(?:listening|running) on (http://127\.0\.0\.1:\d+)\D")

# It ignores the environment's proxies.
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Stack:
    """The URLs of all that runs. `database` connects as the service does."""

    database: str
    superuser_database: str
    authority: str
    sidecars: list[str]
    service: str
    logs: Path


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"Gave up waiting until {what}.")
        time.sleep(0.02)


def query(url: str, statement: str) -> list[tuple[object, ...]]:
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement.encode())
        return cursor.fetchall() if cursor.description else []


def for_sqlalchemy(url: str) -> str:
    return url.replace("postgres://", "postgresql+psycopg://")


def is_ready(url: str) -> bool:
    try:
        opener.open(f"{url}/readyz", timeout=10).close()
    except urllib.error.HTTPError:
        return False
    return True


class Server:
    """A process that says in its log where it listens."""

    def __init__(self, command: list[str], variables: dict[str, str], log: Path) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("ATTRIUM_")}
        self._log = log
        with log.open("w") as output:
            # In a session of its own, it gets no Ctrl-C, and so the processes can be stopped in order.
            self._process = subprocess.Popen(
                command, env=inherited | variables, stdout=output, stderr=output, start_new_session=True
            )

    def wait_for_url(self) -> str:
        wait_until(f"the {self._log.stem} listens", self._announced_url)
        return self._announced_url()

    def _announced_url(self) -> str:
        if self._process.poll() is not None:
            sys.exit(f"The {self._log.stem} did not start.")
        found = ANNOUNCED_URL.search(self._log.read_text())
        return found[1] if found else ""

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def create_database(postgres: Postgres) -> tuple[str, str]:
    """Makes the tables and two roles, neither a superuser. Returns the service's URL and Attrium's."""
    service_password = secrets.token_hex(16)
    attrium_password = secrets.token_hex(16)
    query(postgres.superuser_url(), f"CREATE ROLE service LOGIN PASSWORD '{service_password}'")
    query(postgres.superuser_url(), f"CREATE ROLE attrium LOGIN REPLICATION PASSWORD '{attrium_password}'")
    query(postgres.superuser_url(), "CREATE DATABASE documents OWNER service")
    service_url = postgres.url("service", service_password, "documents")
    Base.metadata.create_all(create_engine(for_sqlalchemy(service_url), poolclass=NullPool))
    query(service_url, (HERE / "sample.sql").read_text())
    query(service_url, (HERE / "follow.sql").read_text())
    return service_url, postgres.url("attrium", attrium_password, "documents")


def make_attrium_synchronous(superuser_url: str) -> None:
    """Makes a commit at `remote_apply` wait for Attrium. Until this is done, it waits for nobody.

    Call it after the first snapshot. The snapshot waits for open transactions, so none may wait for Attrium.
    """
    query(superuser_url, "ALTER SYSTEM SET synchronous_standby_names = 'attrium_app'")
    query(superuser_url, "SELECT pg_reload_conf()")
    synchronous = "SELECT pid FROM pg_stat_replication WHERE sync_state = 'sync'"
    wait_until("Attrium is the synchronous standby", lambda: query(superuser_url, synchronous))


def start_servers(binary: str, postgres: Postgres, folder: Path, cleanup: ExitStack) -> Stack:
    def start(name: str, command: list[str], variables: dict[str, str]) -> Server:
        server = Server(command, variables, folder / f"{name}.log")
        cleanup.callback(server.stop)
        return server

    def start_attrium(name: str, arguments: list[str], variables: dict[str, str]) -> Server:
        command = [binary, *arguments, str(HERE), "--state", str(folder / name), "--listen", "127.0.0.1:0"]
        return start(name, command, {"ATTRIUM_SIDECAR_TOKEN": sidecar_token, **variables})

    sidecar_token = secrets.token_hex(16)
    sync_token = secrets.token_hex(16)
    service_database, attrium_database = create_database(postgres)

    source_variables = {"APP_DATABASE_URL": attrium_database, "APP_SYNC_TOKEN": sync_token}
    authority = start_attrium("authority", ["authority"], source_variables).wait_for_url()
    # The first `sync` waits for the snapshot.
    attrium.Client(authority, authority_token=sync_token).sync("app")
    make_attrium_synchronous(postgres.superuser_url())

    # The sidecars start in turn, so that only the first has to compile the Cedar plugin.
    serve = ["serve", "--authority", authority]
    sidecars = [start_attrium(f"sidecar-{number}", serve, {}).wait_for_url() for number in (1, 2, 3)]
    wait_until("the sidecars are ready", lambda: all(map(is_ready, sidecars)))

    service_variables = {
        "DATABASE_URL": for_sqlalchemy(service_database),
        "SIDECAR_URL": sidecars[0],
        "AUTHORITY_URL": authority,
        "APP_SYNC_TOKEN": sync_token,
        # The service finds the client where this script found it.
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    uvicorn = [sys.executable, "-B", "-m", "uvicorn", "service.main:app", "--app-dir", str(HERE)]
    uvicorn += ["--host", "127.0.0.1", "--port", "0"]
    service = start("service", uvicorn, service_variables).wait_for_url()
    return Stack(service_database, postgres.superuser_url(), authority, sidecars, service, folder)


@contextmanager
def running(binary: str) -> Iterator[Stack]:
    """Runs it all. After a failure, it shows the end of each log before it deletes them."""
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="attrium-documents-")))
        postgres = cleanup.enter_context(throwaway_postgres())
        try:
            yield start_servers(binary, postgres, folder, cleanup)
        except (Exception, SystemExit):
            for log in sorted(folder.glob("*.log")):
                print(f"--- {log.name}", *log.read_text().splitlines()[-20:], sep="\n", file=sys.stderr)
            raise
