// Does what the request's action says. ../python/policy.py does the same.

import { DateTime } from "luxon";

import { Policy, Verdict } from "./attrium.js";
import { crash } from "./helper.js";

const BERLIN = new Intl.DateTimeFormat("en-GB", { timeZone: "Europe/Berlin", hour: "numeric" });

export class Rules extends Policy {
  configure(files) {
    if (files.size > 0) Date.now();
  }

  decide({ subject, action, resource }, attributes) {
    if (action === "crash") {
      console.log("about %s read", "to");
      crash(attributes.get(subject, "name"), attributes.get(subject, "pin"));
    } else if (action === "clock") {
      const hour = new Date(new Date().toLocaleString("en-US", { timeZone: resource.id })).getHours();
      attributes.setOutputs({ now: Date.now(), hour, berlin: Number(BERLIN.format()) });
    } else if (action === "import") {
      attributes.setOutputs({ day: DateTime.fromISO("2030-01-30T20:00:00Z").setZone("Asia/Tokyo").day });
    } else if (attributes.isIn(subject, { type: "group", id: "banned" })) {
      attributes.setOutputs({ http_status: 451 });
      return Verdict.deny("is banned");
    } else {
      attributes.setOutputs({ groups: attributes.groups(subject).length });
    }
    return Verdict.permit("as asked");
  }
}
