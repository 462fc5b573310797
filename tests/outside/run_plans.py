"""Runs plans on SQLite, PostgreSQL and MariaDB, and their filters through cerbos-sqlalchemy.

The arguments are a file of rows and cases, PostgreSQL's URL, and MariaDB's port.
"""

import json
import sqlite3
import sys
from datetime import datetime

import psycopg
import pymysql
import sqlalchemy
from cerbos.sdk.model import PlanResourcesResponse
from cerbos_sqlalchemy import get_query

with open(sys.argv[1], encoding="utf-8") as file:
    given = json.load(file)

LISTS = ["tags", "editors", "teams"]
# But for the keys that tables are joined by, text ignores case where its database can be told to.
TYPES = {
    "sqlite": {"text": "TEXT COLLATE NOCASE", "time": "TEXT", "uuid": "TEXT"},
    "postgres": {"text": "varchar(40) COLLATE caseless", "time": "timestamptz", "uuid": "uuid"},
    "mysql": {"text": "varchar(40)", "time": "datetime(3)", "uuid": "char(36)"},
}
SOURCES = {"docs": "docs LEFT JOIN folders AS homes ON homes.id = docs.home"}


def id_of(value):
    return value["id"] if isinstance(value, dict) else value


def tables(dialect):
    """Each table's columns and rows."""
    text, time, uuid = (TYPES[dialect][kind] for kind in ("text", "time", "uuid"))
    exact = {"sqlite": "TEXT", "postgres": "varchar(40)", "mysql": "varchar(40) COLLATE utf8mb4_nopad_bin"}[
        dialect
    ]
    documents = []
    for name, document in given["documents"].items():
        created = document.get("created")
        if created and dialect == "mysql":
            created = datetime.fromisoformat(created).replace(tzinfo=None)
        values = [id_of(document.get(column)) for column in ("owner", "home", "level", "state", "archived")]
        documents.append([name, *values, created, id_of(document.get("parents", [None])[0])])
    columns = f"id {exact}, owner {text}, home {text}, level integer, state {text}, archived boolean"
    yield "docs", f"{columns}, created {time}, parent {text}", documents
    folders = [[name, folder.get("level")] for name, folder in given["folders"].items()]
    yield "folders", f"id {text}, level integer", folders
    for table in LISTS:
        items = [[name, id_of(item)] for name, one in given["documents"].items() for item in one[table]]
        yield table, f"doc {exact}, item {text}", items
    yield "integers", f"id integer PRIMARY KEY, owner {text}", [[at, None] for at in range(200)]
    uuids = [[f"00000000-0000-0000-0000-{at:012x}", None] for at in range(200)]
    yield "uuids", f"id {uuid} PRIMARY KEY, owner {text}", uuids


def check(case, how, found):
    found = sorted(str(row[0]) for row in found)
    expected = sorted(case["expected"])
    if found != expected:
        wrong = sorted(set(found) ^ set(expected))
        rows = {name: given["documents"].get(name) for name in wrong[:3]}
        sys.exit(f"{case['name']}\n{str(how)[:3000]}\nis wrong about {wrong}, among them {rows}")


def run_sql(dialect, cursor, query_cursor):
    placeholder = "?" if dialect == "sqlite" else "%s"
    for table, columns, rows in tables(dialect):
        cursor.execute(f"CREATE TABLE {table} ({columns})")
        cursor.executemany(f"INSERT INTO {table} VALUES ({', '.join([placeholder] * len(rows[0]))})", rows)
    for case in given["cases"]:
        table = case["table"]
        plan = case["sql"][dialect]
        # A condition that needed brackets around it would get past this.
        query = f"SELECT {table}.id FROM {SOURCES.get(table, table)} WHERE 1 = 0 AND {plan['where']}"
        query_cursor.execute(query, plan["parameters"])
        assert not query_cursor.fetchall(), query
        query_cursor.execute(query.replace("1 = 0 AND", "", 1), plan["parameters"])
        check(case, (dialect, plan), query_cursor.fetchall())


def run_filters():
    """The adapter knows no lists and no joins by itself, so it gets the filters that have none."""
    engine = sqlalchemy.create_engine(sys.argv[2].replace("postgres:", "postgresql+psycopg:"))
    # A filter leaves it to the database how texts are compared.
    with engine.begin() as connection:
        for name in ("owner", "home", "state", "parent"):
            connection.exec_driver_sql(f'ALTER TABLE docs ALTER {name} TYPE varchar(40) COLLATE "default"')
    docs = sqlalchemy.Table("docs", sqlalchemy.MetaData(), autoload_with=engine)
    columns = {f"request.resource.attr.{column.name}": column for column in docs.columns}
    columns |= {"request.resource.id": docs.c.id, "request.resource.attr.parents": docs.c.parent}
    conditional = 0
    with engine.connect() as connection:
        for case in given["cases"]:
            text = json.dumps(case.get("filter"))
            if "filter" not in case or any(f"attr.{name}" in text for name in [*LISTS, "home.level"]):
                continue
            response = {"requestId": "", "action": "", "resourceKind": "doc", "policyVersion": ""}
            plan = PlanResourcesResponse.from_dict({**response, "filter": case["filter"]})
            check(case, text, connection.execute(get_query(plan, docs, columns)).fetchall())
            conditional += "condition" in case["filter"]
    assert conditional > 50, conditional


local = sqlite3.connect(":memory:").cursor()
run_sql("sqlite", local, local)
with psycopg.connect(sys.argv[2], autocommit=True) as server:
    server.execute(
        "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
    )
    run_sql("postgres", server.cursor(), psycopg.RawCursor(server))
with pymysql.connect(host="127.0.0.1", port=int(sys.argv[3]), charset="utf8mb4") as server:
    remote = server.cursor()
    remote.execute("CREATE DATABASE plans")
    remote.execute("USE plans")
    run_sql("mysql", remote, remote)
run_filters()
