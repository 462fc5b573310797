"""Does what the request's action says. ../js/policy.js does the same."""

import time
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

from attrium import Attributes, Entity, Policy, Request, Verdict

BERLIN = ZoneInfo("Europe/Berlin")


class Rules(Policy):
    def configure(self, files: Mapping[str, str]) -> None:
        if files:
            time.time()

    def decide(self, request: Request, attributes: Attributes) -> Verdict:
        if request.action == "crash":
            from helper import crash

            print("about to read")
            crash(attributes.get(request.subject, "name"), attributes.get(request.subject, "pin"))
        elif request.action == "clock":
            hour = datetime.now(ZoneInfo(request.resource.id)).hour
            now = round(time.time() * 1000)
            attributes.set_outputs({"now": now, "hour": hour, "berlin": datetime.now(BERLIN).hour})
        elif request.action == "import":
            from dateutil import tz

            # Each of these imports a further module when it is called.
            evening = datetime.strptime("2030-01-30 20 +0000", "%Y-%m-%d %H %z")
            Counter("aab").most_common(2)
            "é".encode("idna")
            attributes.set_outputs({"day": evening.astimezone(tz.gettz("Asia/Tokyo")).day})
        elif attributes.is_in(request.subject, Entity("group", "banned")):
            attributes.set_outputs({"http_status": 451})
            return Verdict.deny("is banned")
        else:
            attributes.set_outputs({"groups": len(attributes.groups(request.subject))})
        return Verdict.permit("as asked")
