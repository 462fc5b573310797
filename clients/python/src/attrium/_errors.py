"""The one exception that a failed call raises."""

from collections.abc import Sequence
from typing import Any, Literal

ErrorKind = Literal["timeout", "connection", "status", "malformed", "undecided"]


class AttriumError(Exception):
    """A call got no complete answer. A transaction that ends so may still have been made.

    Attributes:
        kind: What went wrong. "undecided" means that a fault kept Attrium from deciding something.
        status: The HTTP status for the kind "status", and the fault's status for "undecided".
        fault: For "undecided", the first fault's cause, such as "unavailable".
        partial: For "undecided", a batch's decisions or the results that a search did find.
    """

    def __init__(
        self,
        kind: ErrorKind,
        message: str,
        status: int | None = None,
        fault: str | None = None,
        partial: Sequence[Any] = (),
    ) -> None:
        # Pickling makes an exception anew from these arguments.
        super().__init__(kind, message)
        self.kind = kind
        self.status = status
        self.fault = fault
        self.partial = partial

    def __str__(self) -> str:
        return str(self.args[1])
