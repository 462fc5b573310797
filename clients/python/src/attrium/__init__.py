"""A client for Attrium, the authorization sidecar.

A call either returns what Attrium answered or raises `AttriumError`. So a failure never looks like a permit,
an empty list or a finished write. Start reading at `AsyncClient`.
"""

from ._blocking import Client
from ._client import AsyncClient
from ._errors import AttriumError
from ._model import (
    Action,
    Column,
    Decision,
    Decisions,
    Entity,
    EntityWrite,
    GrantWrite,
    Match,
    Plan,
    Question,
    Rule,
    Sql,
    SqlOptions,
    Write,
)

__all__ = [
    "Action",
    "AsyncClient",
    "AttriumError",
    "Client",
    "Column",
    "Decision",
    "Decisions",
    "Entity",
    "EntityWrite",
    "GrantWrite",
    "Match",
    "Plan",
    "Question",
    "Rule",
    "Sql",
    "SqlOptions",
    "Write",
]
