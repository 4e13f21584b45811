"use strict";
// Whatever comes from the server enters the page as a text node. The content
// security policy forbids every way of turning a string into markup.

const POLL_MS = 2000;
const TIMEOUT_MS = 10000;
// The plots keep this many seconds, and the figures average over RECENT.
const HISTORY = 300;
const RECENT = 30;
const ROWS = 7;
const PINS = 50;
const TIERS = ["memory", "redis", "s3", "disk", "source"];
const NAMES = {
  memory: "Memory", redis: "Redis", flags_redis: "Flags Redis", s3: "S3", disk: "Disk", source: "Source",
  purge: "Purges", backlog: "Backlog", documents: "Documents", jobs: "Jobs", node: "Fleet", pin: "Pins", freeze: "Freeze",
};
const PURGE_STATES = {
  changing: ["idle", "recorded"], waiting: ["warn", "waiting"], retrying: ["bad", "retrying"],
  repeating: ["good", "purged once"], done: ["good", "purged twice"], elsewhere: ["idle", "on another node"],
};

let token = "";
let latest = null;
let samples = [];
let timer = 0;
let lookups = 0;

// Elements

const $ = (id) => document.getElementById(id);

function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// fill leaves unchanged nodes alone, so that a selection, the focus and a screen
// reader's place survive a poll.
function fill(id, ...children) {
  const morph = (old, next) => {
    if (old.isEqualNode(next)) return;
    if (old.childNodes.length === 0 || old.childNodes.length !== next.childNodes.length || !old.cloneNode().isEqualNode(next.cloneNode())) {
      old.replaceWith(next);
      return;
    }
    [...next.childNodes].forEach((child, i) => morph(old.childNodes[i], child));
  };
  const box = $(id);
  const next = [...el("div", "", ...children).childNodes];
  if (box.childNodes.length === next.length) next.forEach((child, i) => morph(box.childNodes[i], child));
  else box.replaceChildren(...next);
}

const pill = (tone, text) => el("span", "pill " + tone, text);
const quiet = (text) => el("p", "quiet", text);
const words = (text) => el("span", "words", text);

// Each cell carries its column's title, which is shown where the columns do not fit.
function table(head, rows) {
  const cell = (content, i) => {
    const td = el("td", "", content);
    td.dataset.title = head[i];
    return td;
  };
  return el("table", "",
    el("thead", "", el("tr", "", ...head.map((title) => el("th", "", title)))),
    el("tbody", "", ...rows.map((row) => el("tr", "", ...row.map(cell)))));
}

function keyButton({ document: kind, key }) {
  const button = el("button", "key", el("span", "quiet", kind === "remote_config" ? "" : kind + "/"), key);
  Object.assign(button.dataset, { kind, key });
  button.title = `Look up ${kind}/${key}`;
  return button;
}

// Words and numbers

const name = (part) => NAMES[part] ?? part;
const number = (n) => n.toLocaleString("en-US", { maximumFractionDigits: n < 10 ? 1 : 0 });
const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
const sum = (list) => list.reduce((a, b) => a + b, 0);

// percent never rounds "a few" to none, or "nearly all" to all.
function percent(part, whole) {
  if (!whole) return "–";
  if (part === 0 || part >= whole) return part ? "100%" : "0%";
  const value = (100 * part) / whole;
  return value < 0.1 ? "<0.1%" : Math.min(value, 99.9).toFixed(1) + "%";
}

function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${number(n / 1024 ** power)}\u00a0${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.round(seconds / size))} ${unit}`;
}

// Times are compared with the server's clock, since the browser's may differ.
const since = (time) => (Date.parse(latest.now) - Date.parse(time)) / 1000;
const ago = (time) => span(since(time)) + " ago";

// The API

const pathOf = (kind, key) => `documents/${encodeURIComponent(kind)}/${encodeURIComponent(key)}`;

async function api(path, method = "GET", args) {
  const response = await fetch(path, {
    method,
    body: JSON.stringify(args),
    headers: token ? { Authorization: "Bearer " + token } : {},
    cache: "no-store",
    referrerPolicy: "same-origin",
    signal: AbortSignal.timeout(method === "GET" ? TIMEOUT_MS : 6 * TIMEOUT_MS),
  });
  const body = await response.json().catch(() => null);
  if (response.ok && body) return body;
  throw Object.assign(new Error(body?.detail ?? body?.error ?? `HTTP ${response.status}`), { status: response.status });
}

async function poll() {
  try {
    latest = await api("stats");
    record();
    render();
  } catch (error) {
    if (error.status === 401) return askForToken(token ? "That token was refused." : "");
    $("gate").hidden = true;
    $("board").classList.add("lost");
    verdict("bad", "No answer from this node", error.message + (latest ? ` — what follows is from ${new Date(latest.now).toLocaleTimeString()}.` : ""), []);
  }
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
}

function askForToken(complaint) {
  token = "";
  $("ask").close();
  document.title = "Configshield";
  $("verdict").hidden = $("board").hidden = true;
  $("gate").hidden = false;
  $("gate-error").textContent = complaint;
  $("secret").focus();
}

// Samples

function record() {
  const { hits, missing, over_budget: rationed, failed, stale } = latest.reads;
  const sample = { time: Date.parse(latest.now) / 1000, missing: missing + rationed, failed, stale };
  for (const tier of TIERS) sample[tier] = hits[tier] ?? 0;
  sample.hits = sum(TIERS.map((tier) => sample[tier]));
  sample.all = sample.hits + sample.missing + failed;
  const last = samples.at(-1);
  // A restart resets the counters, and a load balancer may pick another node.
  if (last && (last.node !== latest.node || sample.all < last.all || sample.time <= last.time)) samples = [];
  samples = [...samples.filter((old) => old.time >= sample.time - HISTORY), { ...sample, node: latest.node }];
}

function between(from, to) {
  const delta = { from: from.time, to: to.time, seconds: to.time - from.time };
  for (const field of [...TIERS, "hits", "missing", "failed", "stale", "all"]) delta[field] = to[field] - (from[field] ?? 0);
  return delta;
}

// recently returns the reads of the last RECENT seconds or, until there are two
// samples, all of them.
function recently() {
  const last = samples.at(-1);
  if (samples.length < 2) return { ...between({ time: last.time - latest.uptime_seconds }, last), period: "since the start" };
  const delta = between(samples.slice(0, -1).findLast((s) => s.time <= last.time - RECENT) ?? samples[0], last);
  return { ...delta, period: "in the last " + span(delta.seconds) };
}

// Plots

function frame(id, top, label) {
  const { clientWidth: width, clientHeight: height } = $(id);
  const [left, above, below] = [40, 6, 20];
  const end = samples.at(-1).time;
  const seconds = Math.min(HISTORY, Math.max(10, end - samples[0].time));
  const x = (time) => width - ((end - time) / seconds) * (width - left);
  const y = (value) => height - below - (value / top) * (height - below - above);
  const root = svg("svg", {});
  for (const value of [0, top / 2, top]) {
    root.append(
      svg("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 7, y: y(value) + 4, "text-anchor": "end" }, label(value)));
  }
  root.append(
    svg("text", { x: left, y: height - 3 }, span(seconds) + " ago"),
    svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"));
  $(id).replaceChildren(root);
  return {
    draw: (className, points, closed) =>
      root.append(svg(closed ? "polygon" : "polyline", { class: className, points: points.map(([t, v]) => `${x(t).toFixed(1)},${y(v).toFixed(1)}`).join(" ") })),
    say: (text) => root.append(svg("text", { x: (width + left) / 2, y: y(top * 0.7), "text-anchor": "middle" }, text)),
  };
}

// trace puts each step's value at its middle, and carries the outer two to the ends.
function trace(steps, value) {
  const points = steps.map((step) => [(step.from + step.to) / 2, value(step)]);
  return [[steps[0].from, points[0][1]], ...points, [steps.at(-1).to, points.at(-1)[1]]];
}

function plotRate(steps, recent) {
  const peak = Math.max(1, ...steps.map((step) => step.all / step.seconds));
  const unit = 10 ** Math.floor(Math.log10(peak));
  const top = unit * [1, 2, 3, 4, 6, 8, 10].find((n) => n * unit >= peak);
  const plot = frame("rate-plot", top, (n) => n.toLocaleString("en-US", { notation: "compact" }));
  const series = [["all", "memory", "All"], ["missing", "disk", "Unknown key"], ["stale", "source", "Stale"], ["failed", "bad", "Failed"]];
  if (steps.length === 0) plot.say("Collecting…");
  for (const [field, tone] of series) {
    if (!steps.some((step) => field === "all" || step[field])) continue;
    const points = trace(steps, (step) => step[field] / step.seconds);
    plot.draw("wash " + tone, [[steps[0].from, 0], ...points, [steps.at(-1).to, 0]], true);
    plot.draw("curve " + tone, points, false);
  }
  fill("rate-legend", ...series.map(([field, tone, title]) => el("li", tone, title, el("b", "", number(recent[field] / (recent.seconds || 1))))));
}

function plotShare(steps, recent) {
  const plot = frame("share-plot", 1, (share) => 100 * share + "%");
  // A stretch without hits has no shares, and stays a gap.
  const runs = [[]];
  for (const step of steps) step.hits ? runs.at(-1).push(step) : runs.push([]);
  if (!steps.some((step) => step.hits)) plot.say(steps.length ? "No hits yet" : "Collecting…");
  for (const run of runs.filter((run) => run.length)) {
    const stacked = (n) => trace(run, (step) => sum(TIERS.slice(0, n).map((tier) => step[tier])) / step.hits);
    TIERS.forEach((tier, i) => plot.draw("area " + tier, [...stacked(i + 1), ...stacked(i).reverse()], true));
  }
  const present = TIERS.filter((tier) => tier === "memory" || latest.dependencies.some((d) => d.name.endsWith(tier)));
  fill("share-legend", ...present.map((tier) => el("li", tier, name(tier), el("b", "", percent(recent[tier], recent.hits)))));
}

// Panels

const hasSource = () => latest.dependencies.some((d) => d.name === "source");

function verdict(tone, title, text, problems) {
  document.title = `${title} · Configshield`;
  $("verdict").hidden = false;
  $("verdict").className = "verdict " + tone;
  fill("verdict-mark", tone === "good" ? "✓" : "!");
  fill("verdict-title", title);
  fill("verdict-text", text);
  fill("problems", ...problems.map((p) => el("li", "",
    pill(p.advisory ? "idle" : tone, name(p.part)), p.detail + (p.remedy ? " To mend it: " + p.remedy : ""), el("span", "quiet", p.since ? ` For ${span(since(p.since))}.` : ""))));
}

function renderVerdict(recent) {
  const { problems } = latest.health;
  const faults = problems.filter((p) => !p.advisory);
  const faulty = (...parts) => faults.some((p) => parts.includes(p.part));
  if (recent.failed && (faults.length || samples.length > 1)) {
    verdict("bad", "Some reads are failing", `${count(recent.failed, "read")} ${recent.period} found nothing cached and could not ask the source.`, problems);
  } else if (faulty("source")) {
    verdict("warn", "Serving, but configs may be out of date", "What is cached is still served.", problems);
  } else if (faulty("redis", "purge", "backlog")) {
    verdict("warn", "Serving, but changes may be delayed", "Reads are answered as usual.", problems);
  } else if (faults.length) {
    verdict("warn", `Serving, with ${count(faults.length, "problem")}`, "Reads are answered as usual.", problems);
  } else if (latest.freezes.length) {
    verdict("warn", "Serving, with changes frozen", "Reads are answered as usual.", problems);
  } else if (latest.pins.length) {
    verdict("warn", `Serving, with ${count(latest.pins.length, "pinned document")}`, "The others are fresh.", problems);
  } else if (!latest.ready.ready) {
    verdict("warn", "Not ready", latest.ready.detail, problems);
  } else {
    const last = latest.changes[0];
    verdict("good", "Configs are fresh", "Everything behind this node is answering." + (last ? ` The last change was ${ago(last.time)}.` : ""), problems);
  }
}

function renderFigures(recent) {
  const figure = (title, value, note, tone) => el("div", tone, el("dt", "", title), el("dd", "", el("b", "", value), el("small", "", note)));
  const { outbox } = latest;
  fill("figures",
    figure("Reads a second", number(recent.all / (recent.seconds || 1)), recent.period),
    figure("From memory", percent(recent.memory, recent.hits), "of hits"),
    figure("Stale", percent(recent.stale, recent.all), "due for revalidation"),
    figure("Failed reads", number(recent.failed), recent.period, recent.failed ? "bad" : ""),
    outbox
      ? figure("Unfinished purges", number(outbox.depth), outbox.depth ? "the oldest " + span(outbox.oldest_seconds) : outbox.problem ? "new ones are held up" : "the outbox is empty", outbox.problem ? "bad" : "")
      : figure("Unfinished purges", "–", "no CDN is purged"));
}

function renderDependencies() {
  const card = (part, tone, state, note) => el("li", tone, el("div", "", el("b", "", name(part)), pill(tone, state)), el("p", "", note));
  const troubled = (part) => latest.health.problems.some((p) => p.part === part && !p.advisory);
  const { memory, outbox } = latest;
  const cards = [card("memory", "good", bytes(memory.bytes), count(memory.documents, "document"))];
  for (const d of latest.dependencies) {
    const lacks = latest.health.problems.filter((p) => p.part === d.name && p.ability).map((p) => p.ability);
    if (d.state === "impaired") cards.push(card(d.name, "warn", d.state, "Cannot " + lacks.join(" or ")));
    else if (d.state !== "up") cards.push(card(d.name, d.state === "down" ? "bad" : "warn", d.state, d.since ? "For " + span(since(d.since)) : "Its breaker is " + d.breaker));
    else if (troubled(d.name)) cards.push(card(d.name, "warn", "suspect", "Answers 404 for known teams"));
    else cards.push(card(d.name, "good", "up", "No failing calls"));
  }
  if (outbox) {
    const [tone, state] = outbox.token_refused ? ["bad", "token refused"] : troubled("purge") ? ["warn", "held up"] : outbox.counters.calls ? ["good", "up"] : ["idle", "unused"];
    cards.push(card("purge", tone, state, `${count(outbox.counters.calls, "call")}, ${number(outbox.counters.failures)} failed`));
  }
  fill("dependencies", ...cards);
}

const purgePill = (state) => (state ? pill(...(PURGE_STATES[state] ?? ["idle", state])) : el("span", "quiet", "–"));

function renderOutbox() {
  const { outbox } = latest;
  if (!outbox) {
    fill("outbox-note", "No CDN is purged: this shield has no purge block.");
    return fill("outbox");
  }
  fill("outbox-note", `${number(outbox.depth)} unfinished, ${number(outbox.counters.completed)} finished. Purged by ${outbox.by}, kept in ${outbox.store}.`);
  const what = (p) => (p.key && p.document ? keyButton(p) : words(p.key || (p.document ? "every " + p.document : count(p.targets, "target"))));
  const rows = [...outbox.pending, ...outbox.recent.filter((p) => p.state === "done")].slice(0, ROWS - 1)
    .map((p) => [ago(p.recorded), what(p), purgePill(p.state), number(p.attempts)]);
  fill("outbox", ...(rows.length ? [table(["Recorded", "Purges", "State", "Failures"], rows)] : []));
}

function renderJobs() {
  const tones = { running: "good", success: "good", unfinished: "warn", failure: "bad", blocked: "bad" };
  const rows = latest.jobs.map(({ job, document: kind = "", running, next, last, problem }) => {
    const state = running ? "running" : problem ? "blocked" : (last?.verdict ?? "not run yet");
    const result = last && [count(last.done, "key"), ...["failed", "fixed"].filter((n) => last[n]).map((n) => `${number(last[n])} ${n}`)].join(", ");
    return [
      el("span", "words", job, " ", el("span", "quiet", kind)),
      pill(tones[state] ?? "idle", state),
      problem || last?.error ? words(problem || last.error) : last ? words(`${ago(last.started)}: ${result}`) : "–",
      next ? (since(next) < 0 ? "in " + span(-since(next)) : "due") : "–",
    ];
  });
  fill("jobs", rows.length ? table(["Job", "State", "Last run", "Next"], rows) : quiet("No job is scheduled."));
}

function renderVersion() {
  const { open, completed = [] } = latest.version;
  if (!open) return fill("version", el("b", "", String(completed.at(-1)?.version ?? 1)), quiet("No bump is open."));
  const done = el("div", "");
  done.style.width = open.percent + "%";
  const scope = [open.document, open.keys?.slice(0, 3).join(", ")].filter(Boolean).join(" of ") || "the whole shield";
  fill("version", el("b", "", String(open.version)), el("div", "bar", done), quiet(`Rolled out to ${open.percent}% of ${scope}. It can still be rolled back.`));
}

function renderDocuments() {
  const select = $("lookup-document");
  const fresh = select.options.length === 0;
  fill("lookup-document", ...latest.documents.map((kind) => el("option", "", kind)));
  if (fresh && latest.documents.includes("remote_config")) select.value = "remote_config";
  $("refresh").hidden = !hasSource();
}

function render() {
  $("gate").hidden = true;
  $("board").hidden = $("shield").hidden = false;
  $("board").classList.remove("lost");
  fill("shield", latest.shield);
  fill("node", `${latest.node} · ${latest.release} · up ${span(latest.uptime_seconds)}`);
  const recent = recently();
  renderVerdict(recent);
  renderFigures(recent);
  renderPlots();
  renderDependencies();
  renderDocuments();
  renderNodes();
  renderChanges();
  renderHolds();
  renderOutbox();
  renderJobs();
  renderVersion();
  fill("hottest", ...(latest.hottest.length ? latest.hottest.slice(0, 10).map(keyButton) : [quiet("Memory is empty.")]));
}

function renderPlots() {
  if (!latest || $("board").hidden) return;
  const steps = samples.slice(1).map((sample, i) => between(samples[i], sample));
  plotRate(steps, recently());
  plotShare(steps, recently());
}

// Looking up

function note(tone, text) {
  $("lookup-note").className = tone;
  $("lookup-note").textContent = text;
}

function copyRow(copy, seen) {
  const tones = { document: "good", error: "bad", expired: "warn" };
  const notes = [
    copy.error,
    copy.published && copy.state === "document" && "published",
    copy.doubted && "the source answers 404",
    copy.state === "document" && copy.age_seconds > seen.revalidate_seconds && !copy.published && copy.tier === "memory" && "revalidated at the next read",
  ];
  const held = copy.revision === undefined
    ? ["–", "–", "–", "–"]
    : [etag(copy.etag, "–"), span(copy.age_seconds), copy.time_left_seconds ? span(copy.time_left_seconds) : copy.state === "expired" ? "–" : "for ever", bytes(copy.size)];
  return [name(copy.tier), pill(tones[copy.state] ?? "idle", copy.state), ...held, words(notes.filter(Boolean).join(", "))];
}

// outcome is the tone and the words of what has just been done to the key.
async function lookUp(refresh, outcome = ["", ""]) {
  const lookup = ++lookups;
  const [kind, key] = [$("lookup-document").value, $("lookup-key").value.trim()];
  const path = pathOf(kind, key);
  // No button may stay that acts on the key before.
  clearHistory();
  // A browser would resolve these as part of the path.
  if (/^\.{0,2}$/.test(key)) return note("bad", "That is not a token.");
  note("quiet", refresh ? "Asking the source…" : "");
  let tiers = [];
  let rows = [];
  try {
    if (refresh) {
      outcome = await api(path + "/refresh", "POST").then(
        (w) => (w.etag ? ["good", `Refreshed: the document ${w.changed ? "has changed" : "is unchanged"}. ${w.detail ?? ""}`] : ["warn", w.detail]),
        (error) => ["bad", error.message]);
    }
    const seen = await api(path);
    tiers = seen.tiers;
    rows = tiers.map((copy) => copyRow(copy, seen));
    if (!outcome[1] && new Set(tiers.map((copy) => copy.etag).filter(Boolean)).size > 1) outcome = ["warn", "The tiers hold different documents."];
  } catch (error) {
    outcome = ["bad", error.message];
  }
  if (lookup !== lookups) return;
  note(...outcome);
  fill("copies", ...(rows.length ? [table(["Tier", "State", "ETag", "Age", "Time left", "Size", "Notes"], rows)] : []));
  if (rows.length) showHistory(kind, key, lookup, tiers.map((copy) => copy.held_by).find((by) => by === "pin" || by === "revert"));
}

function choose({ kind, key }, outcome) {
  $("lookup-document").value = kind;
  $("lookup-key").value = key;
  $("lookup").scrollIntoView({ block: "center" });
  lookUp(false, outcome);
}

$("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp(event.submitter === $("refresh"));
});

$("board").addEventListener("click", (event) => {
  const chosen = event.target.closest("button.key")?.dataset;
  if (chosen) choose(chosen);
});

$("gate").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header takes bytes, so a token beyond ASCII goes as UTF-8.
  token = String.fromCharCode(...new TextEncoder().encode($("secret").value.trim()));
  $("secret").value = "";
  poll();
});

addEventListener("resize", renderPlots);
poll();
