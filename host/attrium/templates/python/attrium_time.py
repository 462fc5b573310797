"""Gives the component time zones, and finds code that reads the clock when no request is being decided."""

import io
import os
import sys
import time
import zoneinfo
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from importlib import import_module, resources
from types import FrameType
from typing import Any

PROJECT = os.path.dirname(__file__) + "/"


def bundle_zones() -> None:
    """Copies the package tzdata into memory, and has `zoneinfo` look there. The component has no files."""
    package = resources.files("tzdata")
    zones = {}
    # Many names are aliases, which can share their data.
    distinct: dict[bytes, bytes] = {}
    for name in package.joinpath("zones").read_text().split():
        data = package.joinpath(f"zoneinfo/{name}").read_bytes()
        zones[name] = distinct.setdefault(data, data)

    def open_zone(name: str) -> io.BytesIO:
        if name not in zones:
            raise zoneinfo.ZoneInfoNotFoundError(f"No time zone found with key {name}")
        return io.BytesIO(zones[name])

    zoneinfo.reset_tzpath([])
    vars(import_module("zoneinfo._common"))["load_tzdata"] = open_zone
    vars(zoneinfo)["available_timezones"] = lambda: set(zones)


def give_zones_to_dateutil() -> None:
    """Has `dateutil.tz.gettz` use the bundled zones, if it is loaded.

    It would otherwise find no file and give None, which `datetime.now` takes for UTC.
    """
    if module := sys.modules.get("dateutil.tz"):
        names = zoneinfo.available_timezones()
        find_other = module.gettz.nocache
        module.gettz.nocache = lambda name=None: (
            zoneinfo.ZoneInfo(name) if name in names else find_other(name)
        )


@contextmanager
def finding_clock_reads() -> Iterator[list[str]]:
    """Gives a list that gains the file and line of each place where the project's own code reads the clock."""
    places: list[str] = []

    def on_event(frame: FrameType, event: str, function: Any) -> None:
        if event == "c_call" and frame.f_code.co_filename.startswith(PROJECT) and _reads_clock(function):
            places.append(f"{frame.f_code.co_filename.removeprefix(PROJECT)}:{frame.f_lineno}")

    sys.setprofile(on_event)
    try:
        yield places
    finally:
        sys.setprofile(None)


def _reads_clock(function: Any) -> bool:
    owner = getattr(function, "__self__", None)
    if isinstance(owner, type) and issubclass(owner, date):
        return function.__name__ in ("now", "utcnow", "today")
    return function in (time.time, time.time_ns)
