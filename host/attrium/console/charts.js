// Turns the server's counters into a history, and draws it. The other modules take their elements and
// their formats from here too.

/* global document */

/**
 * @typedef {{labels: Record<string, string>, value: number, buckets?: [number | null, number][]}} Series
 * @typedef {Record<string, Series[] | undefined>} Metrics
 * @typedef {{start: number, end: number, before: Metrics, after: Metrics}} Interval
 * @typedef {{name: string, tone: string, read: (interval: Interval) => number}} Line NaN is no value.
 * @typedef {(values: number[]) => {marks: number[], height: (value: number) => number}} Scale Heights are 0 to 1.
 * @typedef {{title: string, format: (value: number) => string, lines: Line[], empty: string, scale?: Scale}} Plan
 */

const POINTS = 60;
const KEPT_MILLIS = 15 * 60_000;
/** Readings further apart than this leave a gap, since nothing says what happened when. */
const GAP_MILLIS = 5000;
/** The figures above a chart cover this many polls, so that they are steady enough to read. */
const RECENT = 5;

const DECISIONS = "attrium_decisions_total";
const DURATION = "attrium_decision_duration_seconds";
const READS = "attrium_cache_reads_total";
const BYTES = "attrium_sync_bytes_total";
const WRITES = "attrium_write_duration_seconds";
const SUBSCRIPTIONS = "attrium_subscriptions";
const COUNTERS = [DECISIONS, DURATION, READS, BYTES, WRITES];

/**
 * Makes an element. A string among its children becomes text, and never markup.
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/** @param {string} id */
export function find(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {string} id */
export const field = (id) => /** @type {HTMLInputElement} */ (find(id));

/**
 * Leaves the same text alone, so that a selection survives and a screen reader does not repeat it.
 * @param {Element} element
 * @param {string} text
 */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Replaces only the children that differ, for the same reasons.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild?.remove();
}

/**
 * @param {number} value in the first of the units
 * @param {string[]} units each a thousand times the last
 * @returns {string}
 */
function scaled(value, [unit, ...larger]) {
  if (value >= 999.5 && larger.length > 0) return scaled(value / 1000, larger);
  return `${Number(value.toFixed(value < 10 ? 1 : 0))}${unit}`;
}

/** @param {number} value */
export const count = (value) => scaled(value, ["", "k", "M", "G"]);
/** @param {number} seconds */
export const duration = (seconds) => scaled(seconds * 1e6, [" µs", " ms", " s"]);
/** @param {number} share */
export const percent = (share) => `${Number((share * 100).toFixed(share > 0.99 || share < 0.01 ? 1 : 0))}%`;
/** @param {number} millis */
export const clock = (millis) => new Date(millis).toTimeString().slice(0, 8);

/**
 * The sum of a metric's series that have these labels.
 * @param {Metrics} metrics
 * @param {string} name
 * @param {Record<string, string>} labels
 */
export function total(metrics, name, labels = {}) {
  return (metrics[name] ?? [])
    .filter((series) => Object.entries(labels).every(([label, value]) => series.labels[label] === value))
    .reduce((sum, series) => sum + series.value, 0);
}

/** @type {(interval: Interval, name: string, labels?: Record<string, string>) => number} */
const rise = ({ before, after }, name, labels) => total(after, name, labels) - total(before, name, labels);

/** @type {(name: string, labels?: Record<string, string>) => Line["read"]} */
const rate = (name, labels) => (interval) => (1000 * rise(interval, name, labels)) / (interval.end - interval.start);

/**
 * Interpolates within a bucket, as Prometheus does. Beyond the last bound, it gives that bound.
 * @type {(name: string, share: number) => Line["read"]}
 */
const quantile = (name, share) => (interval) => {
  const rank = share * rise(interval, name);
  if (rank <= 0) return NaN;
  const earlier = interval.before[name]?.[0]?.buckets ?? [];
  let [lower, below] = [0, 0];
  for (const [index, [upper, cumulative]] of (interval.after[name]?.[0]?.buckets ?? []).entries()) {
    if (upper === null) break;
    const within = cumulative - (earlier[index]?.[1] ?? 0);
    if (within >= rank) return lower + ((upper - lower) * (rank - below)) / (within - below);
    [lower, below] = [upper, within];
  }
  return lower;
};

/** @type {Scale} From zero to a round number whose half is round too. */
const linear = (values) => {
  const highest = Math.max(1, ...values);
  const power = 10 ** Math.floor(Math.log10(highest));
  const top = power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= highest) ?? 10);
  return { marks: [top, top / 2, 0], height: (value) => value / top };
};

/** @type {Scale} So that one slow moment does not flatten the median. It spans an even number of decades. */
const logarithmic = (values) => {
  const low = Math.floor(Math.log10(Math.min(...values)));
  const half = Math.max(1, Math.ceil((Math.log10(Math.max(...values)) - low) / 2));
  const marks = [2, 1, 0].map((step) => 10 ** (low + step * half));
  return { marks, height: (value) => (Math.log10(value) - low) / (2 * half) };
};

/** @type {(name: string) => Pick<Plan, "format" | "scale" | "lines">} */
const latencies = (name) => ({
  format: duration,
  scale: logarithmic,
  lines: [
    { name: "median", tone: "blue", read: quantile(name, 0.5) },
    { name: "99th percentile", tone: "violet", read: quantile(name, 0.99) },
  ],
});

/** @type {Plan[]} */
const DECIDING = [
  {
    title: "Decisions a second",
    format: count,
    empty: "Waiting for a request",
    lines: [
      { name: "permit", tone: "green", read: rate(DECISIONS, { decision: "permit" }) },
      { name: "deny", tone: "orange", read: rate(DECISIONS, { decision: "deny" }) },
    ],
  },
  { title: "Time to decide", empty: "Waiting for a request", ...latencies(DURATION) },
  {
    title: "Hit ratio",
    format: percent,
    empty: "Waiting for a read of stored attributes",
    lines: [{ name: "local reads", tone: "green", read: (at) => rise(at, READS, { result: "hit" }) / rise(at, READS) }],
  },
];

/** @type {Plan[]} */
const WRITING = [
  {
    title: "Writes a second",
    format: count,
    empty: "Waiting for a write",
    lines: [{ name: "acknowledged", tone: "green", read: rate(WRITES) }],
  },
  { title: "Time to acknowledge a write", empty: "Waiting for a write", ...latencies(WRITES) },
];

/** @type {Plan} */
const SUBSCRIBING = {
  title: "Subscriptions",
  format: count,
  empty: "Waiting for a sidecar to keep a copy",
  lines: [{ name: "copies kept fresh", tone: "green", read: ({ after }) => total(after, SUBSCRIPTIONS) }],
};

/** @type {Plan} */
const SYNCING = {
  title: "Sync bytes a second",
  format: (bytes) => scaled(bytes, [" B", " kB", " MB", " GB"]),
  empty: "Waiting for a query or a notice",
  lines: [
    { name: "down", tone: "blue", read: rate(BYTES, { direction: "down" }) },
    { name: "up", tone: "violet", read: rate(BYTES, { direction: "up" }) },
  ],
};

/** @param {string[]} roles */
export function chartsFor(roles) {
  const own = roles.includes("sidecar") ? DECIDING : [...(roles.includes("authority") ? WRITING : []), SUBSCRIBING];
  return [...own, SYNCING].map((plan) => new Chart(plan));
}

/**
 * Adds up a counter's series that differ only in a label that no chart reads, to keep the history small.
 * @type {(metrics: Metrics, name: string, label: string, values: string[]) => Series[]}
 */
const summed = (metrics, name, label, values) =>
  values.map((value) => ({ labels: { [label]: value }, value: total(metrics, name, { [label]: value }) }));

export class Timeline {
  /** Each has a serial number, so that a point of a long chart is made of the same ones at every poll. */
  #intervals = /** @type {(Interval & {serial: number})[]} */ ([]);
  #last = /** @type {{time: number, metrics: Metrics} | undefined} */ (undefined);
  #serial = 0;
  now = 0;

  /**
   * @param {number} time by the server's clock
   * @param {Metrics} all
   */
  add(time, all) {
    /** @type {Metrics} */
    const metrics = Object.fromEntries([DECISIONS, DURATION, WRITES, SUBSCRIPTIONS].map((name) => [name, all[name]]));
    metrics[READS] = summed(all, READS, "result", ["hit", "validated", "miss"]);
    metrics[BYTES] = summed(all, BYTES, "direction", ["up", "down"]);
    if (this.#last) {
      const interval = { start: this.#last.time, end: time, before: this.#last.metrics, after: metrics };
      const restarted = COUNTERS.some((name) => rise(interval, name) < 0);
      if (!restarted && time > interval.start && time - interval.start < GAP_MILLIS) {
        this.#intervals.push({ ...interval, serial: this.#serial++ });
      }
    }
    this.#intervals = this.#intervals.filter(({ end }) => end <= time && end > time - KEPT_MILLIS);
    this.#last = { time, metrics };
    this.now = time;
  }

  /** The next reading may be another process's, so it is not compared with the last. */
  interrupt() {
    this.#last = undefined;
  }

  /** @param {number} minutes */
  points(minutes) {
    const size = (minutes * 60) / POINTS;
    const shown = this.#intervals.filter(({ end }) => end >= this.now - minutes * 60_000);
    return join(shown, (index) => shown[index].serial % size !== 0);
  }

  /** @returns {Interval | undefined} */
  recent() {
    return join(this.#intervals.slice(-RECENT), () => true).find(({ end }) => end === this.now);
  }
}

/**
 * Joins each interval to the one before it, where they touch and `belongs` agrees.
 * @param {Interval[]} intervals
 * @param {(index: number) => boolean} belongs
 */
function join(intervals, belongs) {
  /** @type {Interval[]} */
  const joined = [];
  intervals.forEach((next, index) => {
    const last = joined.at(-1);
    if (last?.after === next.before && belongs(index)) Object.assign(last, { end: next.end, after: next.after });
    else joined.push({ ...next });
  });
  return joined;
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** A card with figures and their lines. The pointer or the arrow keys read off an earlier moment. */
export class Chart {
  #plan;
  #moment = make("span", "hint");
  #figures = make("div", "figures");
  #drawing = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
  #scale = make("div", "scale");
  #axis = make("div", "axis");
  #waiting = make("p", "waiting");
  #timeline = new Timeline();
  #minutes = 1;
  /** How far across the reader points, from 0 to 100. */
  #cursor = /** @type {number | undefined} */ (undefined);

  /** @param {Plan} plan */
  constructor(plan) {
    this.#plan = plan;
    const plot = make("div", "plot", this.#drawing, this.#scale, this.#waiting);
    const header = make("header", "", make("h2", "", plan.title), this.#moment);
    this.element = make("section", "card chart", header, this.#figures, plot, this.#axis);
    Object.assign(plot, { tabIndex: 0, role: "group", ariaLabel: `${plan.title}: arrow keys go back in time` });
    plot.addEventListener("pointermove", ({ clientX }) => {
      const { left, width } = this.#drawing.getBoundingClientRect();
      this.#point((100 * (clientX - left)) / width);
    });
    plot.addEventListener("keydown", ({ key }) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
      if (step) this.#point((this.#cursor ?? 100) + (step * 100) / POINTS);
    });
    for (const event of ["pointerleave", "blur"]) plot.addEventListener(event, () => this.#point(undefined));
  }

  /** @param {number | undefined} across */
  #point(across) {
    this.#cursor = across === undefined ? undefined : Math.min(100, Math.max(0, across));
    this.draw(this.#timeline, this.#minutes);
  }

  /** @param {Interval} point */
  #across({ end }) {
    return 100 - (100 * (this.#timeline.now - end)) / (this.#minutes * 60_000);
  }

  /**
   * @param {Timeline} timeline
   * @param {number} minutes
   */
  draw(timeline, minutes) {
    [this.#timeline, this.#minutes] = [timeline, minutes];
    const { lines, format, empty, scale = linear } = this.#plan;
    const points = timeline.points(minutes);
    const values = lines.map(({ read }) => points.map(read));
    const known = values.flat().filter(Number.isFinite);
    // A rate of zero means that nothing happened, but a share of zero is news.
    const isEmpty = !known.some((value) => value > 0 || format === percent);
    const { marks, height } = scale(known);

    const shapes = [shape("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" })];
    for (const [index, { tone }] of isEmpty ? [] : lines.entries()) {
      const runs = this.#runs(points, values[index].map((value) => 100 - 100 * height(value)));
      // The first point is given twice, so that a run of one shows as a dot.
      const line = runs.map((run) => `M${run[0]}L${run.join(" ")}`).join("");
      const area = runs.map((run) => `M${run[0][0]},100L${run.join(" ")}V100Z`).join("");
      if (index === 0 && scale === linear) shapes.push(shape("path", { class: `area ${tone}`, d: area }));
      shapes.push(shape("path", { class: `line ${tone} line-${index}`, d: line }));
    }

    const cursor = this.#cursor;
    const distance = (/** @type {Interval} */ point) => Math.abs(this.#across(point) - (cursor ?? 0));
    const chosen = cursor === undefined ? undefined : points.sort((a, b) => distance(a) - distance(b)).at(0);
    if (chosen) shapes.push(shape("path", { class: "cursor", d: `M${this.#across(chosen)} 0V100` }));
    const shown = chosen ?? timeline.recent();
    const figures = lines.map(({ name, tone, read }, index) => {
      const value = shown ? read(shown) : NaN;
      const label = make("span", "", make("i", `stroke ${tone} line-${index}`), name);
      return make("div", "", make("strong", "", Number.isFinite(value) ? format(value) : "–"), label);
    });

    fill(this.#drawing, shapes);
    fill(this.#figures, figures);
    fill(this.#scale, isEmpty ? [] : marks.map((mark) => make("span", "", format(mark))));
    fill(this.#axis, [timeline.now - minutes * 60_000, timeline.now].map((time) => make("span", "", clock(time))));
    write(this.#moment, chosen ? `at ${clock(chosen.end)}` : "");
    write(this.#waiting, isEmpty ? empty : "");
  }

  /**
   * The unbroken stretches of a line.
   * @param {Interval[]} points
   * @param {number[]} depths
   */
  #runs(points, depths) {
    /** @type {string[][][]} */
    const runs = [];
    points.forEach((point, index) => {
      if (!Number.isFinite(depths[index])) return;
      if (points[index - 1]?.after !== point.before || !Number.isFinite(depths[index - 1])) runs.push([]);
      runs.at(-1)?.push([this.#across(point).toFixed(2), depths[index].toFixed(2)]);
    });
    return runs;
  }
}
