// Polls the coordinator and draws what it says. Text only ever enters the page as text nodes.

const POLL_MS = 1000;
/** Rates are averaged over this many polls, since repair moves its bytes in bursts. */
const RATE_POLLS = 4;
/** Buckets are asked for less often, since there may be thousands. */
const BUCKET_POLL_MS = 5000;
/** These workers only keep the coordinator going, and are shown only when they fail. */
const ROUTINE = /^(keeping|reading|saving|recording) /;
const MARKS = { healthy: ["good", "●"], degraded: ["warn", "▲"], unavailable: ["bad", "✕"] };

/** @typedef {{from: string, to: string, purpose: string, rate: number}} Flow */

/** @param {string} selector @returns {any} */
const $ = (selector) => document.querySelector(selector);

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function element(tag, attributes = {}, ...children) {
  const drawn = ["path", "rect", "text", "title"].includes(tag);
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, String(value)));
  node.append(...children);
  return node;
}

/** @param {string} text */
const quiet = (text) => element("span", { class: "quiet" }, text);

/** @param {number} bytes */
function size(bytes) {
  const unit = Math.max(0, Math.min(5, Math.floor(Math.log2(bytes) / 10)));
  return unit ? `${(bytes / 1024 ** unit).toFixed(1)} ${"KMGTP"[unit - 1]}iB` : `${Math.round(bytes)} B`;
}

/** @template T @param {T[]} items @param {(item: T) => number} value */
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

/** @param {Flow[]} flows @param {(flow: Flow) => boolean} wanted */
const rate = (flows, wanted) => `${size(sum(flows.filter(wanted), (flow) => flow.rate))}/s`;

/** @param {number} share @param {string} kind */
function bar(share, kind = "") {
  const fill = element("span", { class: `fill ${kind}` });
  fill.style.width = `${Math.min(100, 100 * share || 0)}%`;
  return element("span", { class: "track" }, ...(share > 0 ? [fill] : []));
}

/** @param {string[]} headings @param {(Node | string)[][]} rows */
function table(headings, rows) {
  const row = (/** @type {string} */ tag, /** @type {(Node | string)[]} */ cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("div", { class: "scroll" }, element("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells))));
}

/** @param {string} path */
async function ask(path) {
  const headers = { authorization: `Bearer ${sessionStorage.getItem("key") ?? ""}` };
  const deadline = new AbortController();
  setTimeout(() => deadline.abort(), 15000);
  const response = await fetch(path, { headers, signal: deadline.signal });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}

/** @type {{time: number, bytes: Map<string, number>}[]} */
const samples = [];

/** @param {any[]} pairs @returns {Flow[]} */
function flowsOf(pairs) {
  const name = (/** @type {any} */ pair) => `${pair.from} ${pair.to} ${pair.purpose}`;
  samples.push({ time: performance.now(), bytes: new Map(pairs.map((pair) => [name(pair), pair.bytes])) });
  samples.splice(0, samples.length - RATE_POLLS);
  const seconds = (performance.now() - samples[0].time) / 1000;
  const flows = pairs.map((pair) => ({ ...pair, rate: (pair.bytes - (samples[0].bytes.get(name(pair)) ?? 0)) / seconds }));
  return flows.filter((flow) => flow.rate > 0 && flow.purpose !== "metadata");
}

/** @param {any} status @param {Flow[]} flows */
function drawSummary(status, flows) {
  const [tone, mark] = MARKS[/** @type {keyof MARKS} */ (status.health)];
  Object.assign($("#health"), { hidden: false, className: `badge ${tone}`, textContent: `${mark} ${status.health}` });
  $("#about").textContent = `profile ${status.default_profile} · ${status.protection} · led by ${status.leader || "nobody"}`;
  $("#problems").replaceChildren(
    ...status.problems.map((/** @type {string} */ text) => element("li", {}, text)),
    ...status.unrecoverable_objects.map((/** @type {string} */ name) => element("li", { class: "bad" }, `unrecoverable: ${name}`)),
  );
  /** @type {any[]} */
  const nodes = status.racks.flatMap((/** @type {any} */ rack) => rack.nodes);
  const across = (/** @type {boolean} */ repair) => rate(flows, (it) => it.from !== it.to && (it.purpose === "repair") === repair);
  const tiles = [
    ["Nodes up", `${nodes.filter((node) => node.state === "up").length} of ${nodes.length}`, `in ${status.racks.length} racks`],
    ["Stored", size(sum(nodes, (node) => node.shard_bytes)), `${size(sum(nodes, (node) => node.free_bytes))} free`],
    ["Stripes", status.stripes.total.toLocaleString(), `${status.stripes.degraded} degraded, ${status.stripes.at_risk} at risk`],
    ["Repair across racks", across(true), `all else ${across(false)}`],
  ];
  const tile = (/** @type {string[]} */ [name, figure, note]) =>
    element("div", { class: "card" }, quiet(name), element("strong", {}, figure), quiet(note));
  $("#tiles").replaceChildren(...tiles.map(tile));
}

/** @param {any} node */
function drawNode(node) {
  const [tone, mark, note] =
    node.state !== "up" ? ["bad", node.state === "unreachable" ? "?" : "✕", node.state]
    : node.owed_shards ? ["warn", "◐", `${node.owed_shards} owed`]
    : ["good", "●", node.draining ? "draining" : size(node.shard_bytes)];
  const title = `${node.shards} shards in ${node.slots} slots; ${size(node.free_bytes)} free of ${size(node.capacity_bytes)}`;
  const used = bar(1 - node.free_bytes / node.capacity_bytes);
  return element("div", { class: `node ${tone}`, title }, `${mark} ${node.name}`, quiet(note), used);
}

/** @param {any} rack @param {Flow[]} flows */
function drawRack(rack, flows) {
  const relayer = (/** @type {any} */ it) => element("span", { class: it.up ? "good" : "bad" }, `${it.up ? "●" : "✕"} ${it.name}`);
  const figure = (/** @type {string} */ name, /** @type {boolean[]} */ ...[from, to]) =>
    element("p", { class: "quiet" }, element("span", {}, name), rate(flows, (it) => (it.from === rack.name) === from && (it.to === rack.name) === to));
  return element(
    "div",
    { class: "rack", "data-rack": rack.name },
    element("p", {}, element("strong", {}, rack.name), ...rack.relayers.map(relayer)),
    ...rack.nodes.map(drawNode),
    figure("in", false, true),
    figure("out", true, false),
    figure("inside", true, true),
  );
}

/**
 * Arcs between racks, and lines to the coordinator above them.
 * @param {Flow[]} flows
 */
function drawSpine(flows) {
  const racks = [...$("#racks").children];
  const origin = $("#racks").getBoundingClientRect().left;
  const centre = (/** @type {Element} */ rack) => rack.getBoundingClientRect().left - origin + rack.clientWidth / 2;
  const places = new Map(racks.map((rack) => [rack.getAttribute("data-rack"), centre(rack)]));
  const width = $("#racks").scrollWidth;
  const crossing = flows.filter((flow) => flow.from !== flow.to);
  const fastest = Math.max(...crossing.map((flow) => flow.rate));
  const arc = (/** @type {Flow} */ flow) => {
    const [from, to] = [places.get(flow.from), places.get(flow.to)];
    const top = 100 - (90 * Math.abs((from ?? 0) - (to ?? 0))) / width - 25;
    const d = from && to ? `M${from} 120C${from} ${top} ${to} ${top} ${to} 120` : `M${width / 2} 26C${width / 2} 70 ${from ?? to} 60 ${from ?? to} 120`;
    const label = element("title", {}, `${flow.purpose}: ${flow.from} to ${flow.to}, ${size(flow.rate)}/s`);
    return element("path", { d, class: flow.purpose, "stroke-width": 1 + (3.5 * flow.rate) / fastest }, label);
  };
  $("#spine").style.width = `${width}px`;
  $("#spine").replaceChildren(
    ...crossing.map(arc),
    element("rect", { x: width / 2 - 55, y: 1, width: 110, height: 25, rx: 6 }),
    element("text", { x: width / 2, y: 18 }, "coordinators"),
  );
}

/** @param {any} status */
function drawCoordinators({ daemons, metadata }) {
  const row = (/** @type {any} */ daemon) => {
    const copy = metadata.copies.find((/** @type {any} */ it) => it.name === daemon.name);
    const [tone, state] = !daemon.up ? ["bad", "✕ down"] : copy?.full ? ["warn", "▲ full"] : ["good", "● up"];
    const lag = copy ? `${copy.lag.toLocaleString()} ${copy.lag === 1 ? "entry" : "entries"}` : "";
    return [daemon.name, element("span", { class: tone }, state), copy?.role ?? quiet("none"), lag];
  };
  const coordinators = daemons.filter((/** @type {any} */ it) => it.role === "coordinator");
  $("#coordinators").replaceChildren(table(["Coordinator", "State", "Copy of the metadata", "Lag"], coordinators.map(row)));
}

/** @param {string} name @param {string} note @param {any} traffic */
function drawRepair(name, note, traffic) {
  const across = { measured: traffic.cross_rack_bytes, bound: traffic.bound_bytes, conventional: traffic.conventional_bytes };
  const read = { measured: traffic.read_bytes, conventional: traffic.conventional_read_bytes };
  const longest = Math.max(...Object.values(across), ...Object.values(read));
  const bars = (/** @type {string} */ title, /** @type {Record<string, number>} */ figures, prefix = "") => {
    const line = (/** @type {[string, number]} */ [kind, bytes]) =>
      [element("span", {}, kind), bar(bytes / longest, kind), element("output", { name: prefix + kind, title: `${bytes} bytes` }, size(bytes))];
    return element("div", {}, quiet(title), element("div", { class: "bars" }, ...Object.entries(figures).flatMap(line)));
  };
  return element(
    "div",
    { class: "repair-row" },
    element("div", {}, element("p", {}, element("strong", {}, name)), quiet(`${size(traffic.rebuilt_bytes)} rebuilt${note}`)),
    bars("Across racks", across),
    bars("Read from disk", read, "read-"),
  );
}

/** @param {any} status @param {any} traffic */
function drawRepairs(status, traffic) {
  /** @type {any[]} */
  const episodes = traffic?.repairs ?? [];
  const done = episodes[0]?.finished_unix_ms === 0 ? episodes[0].stripes : 0;
  const total = done + status.repair.pending_stripes;
  $("#progress").hidden = total === 0;
  Object.assign($("#progress progress"), { max: total || 1, value: done });
  $("#progress span").textContent = `${done} of ${total} stripes repaired`;
  const rows = episodes.map((it) => {
    const when = it.finished_unix_ms ? new Date(it.started_unix_ms).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }) : "running";
    return drawRepair(it.nodes.length > 6 ? `${it.nodes.length} nodes` : it.nodes.join(" "), ` · ${when}`, it.traffic);
  });
  const all = episodes.length > 1 ? [drawRepair("All repairs", "", traffic.repair)] : [];
  $("#repairs").replaceChildren(...(rows.length ? [...rows, ...all] : [element("p", {}, "Nothing has needed repair.")]));
}

/** @param {any[]} recodes */
function drawRecodes(recodes) {
  const running = recodes.filter((it) => it.running);
  const row = (/** @type {any} */ it) =>
    element("p", {}, element("strong", {}, it.bucket), ` to ${it.profile}: ${size(it.moved_bytes)} of ${size(it.total_bytes)} `, quiet(it.obstacle), bar(it.moved_bytes / it.total_bytes));
  $("#recoding").hidden = running.length === 0;
  $("#recodes").replaceChildren(...running.map(row));
}

/**
 * A worker's count runs from its coordinator's start. A bar shows the work since it last had nothing left.
 * @type {Map<string, number>}
 */
const doneWhenIdle = new Map();

/** @param {any} status */
function drawWork({ workers, repair, scrub, recodes, racks }) {
  const stored = sum(racks.flatMap((/** @type {any} */ rack) => rack.nodes), (/** @type {any} */ node) => node.shard_bytes);
  const moving = (/** @type {string} */ field) => sum(recodes, (/** @type {any} */ it) => (it.running ? it[field] : 0));
  /** @type {Record<string, number[]>} The bytes done and in all, for the jobs whose workers cannot tell. */
  const totals = { scrubbing: scrub.running ? [scrub.checked_bytes, stored] : [0, 0], recoding: [moving("moved_bytes"), moving("total_bytes")] };
  const row = (/** @type {any} */ it) => {
    const id = `${it.coordinator} ${it.name}`;
    // The repairer counts only at the start of a round, which can be long.
    const left = it.name === "repairing" ? repair.pending_stripes : it.left;
    if (left === 0 || it.done < (doneWhenIdle.get(id) ?? Infinity)) doneWhenIdle.set(id, it.done);
    const lately = it.done - (doneWhenIdle.get(id) ?? 0);
    const [done, all] = totals[it.name] ?? [lately, lately + left];
    const amount = (/** @type {number} */ count) => (it.unit === "byte" ? size(count) : `${count.toLocaleString()} ${it.unit}${count === 1 ? "" : "s"}`);
    const state = it.failing ? element("span", { class: "bad" }, `✕ ${it.last_error}`) : all > done ? bar(done / all) : "";
    return [it.name, it.coordinator, amount(it.done), all > done ? (it.name in totals ? size : amount)(all - done) : quiet("none known"), state];
  };
  const shown = workers.filter((/** @type {any} */ it) => it.failing || !ROUTINE.test(it.name));
  $("#work").replaceChildren(table(["Job", "On", "Done", "Left", "Progress"], shown.map(row)));
}

let bucketsAsked = -Infinity;

async function refreshBuckets() {
  if (performance.now() - bucketsAsked < BUCKET_POLL_MS) return;
  bucketsAsked = performance.now();
  const row = (/** @type {any} */ it) => [
    it.name,
    it.profile,
    new Date(it.created_unix_ms).toLocaleDateString([], { dateStyle: "medium" }),
    it.versioning + (it.object_lock ? ", lock" : ""),
    it.public_actions.length ? element("span", { class: "warn", title: it.public_actions.join(" ") }, "▲ public") : "private",
  ];
  const draw = (/** @type {any[]} */ buckets) =>
    buckets.length ? table(["Bucket", "Profile", "Created", "Versioning", "Access"], buckets.map(row)) : quiet("There are none yet.");
  $("#buckets").replaceChildren(await ask("api/buckets").then(draw, (error) => quiet(error.message)));
}

async function refresh() {
  try {
    const { status, traffic } = await ask("api/cluster");
    const flows = traffic ? flowsOf(traffic.rack_pairs) : [];
    $("#error").hidden = $("#login").hidden = true;
    Object.assign($("main"), { hidden: false, className: "" });
    drawSummary(status, flows);
    $("#racks").replaceChildren(...status.racks.map((/** @type {any} */ rack) => drawRack(rack, flows)));
    drawSpine(flows);
    drawCoordinators(status);
    drawRepairs(status, traffic);
    drawRecodes(status.recodes);
    drawWork(status);
    refreshBuckets();
  } catch (/** @type {any} */ error) {
    const locked = error.status === 401 || error.status === 403;
    const textContent = error.status ? error.message : "The coordinator does not answer, so these figures are old.";
    Object.assign($("#error"), { hidden: locked && !sessionStorage.getItem("key"), textContent });
    Object.assign($("main"), { hidden: locked || $("main").hidden, className: "stale" });
    $("#login").hidden = !locked;
    $("#health").hidden = true;
  }
}

/** @param {string} name */
async function locate(name) {
  const [bucket, ...key] = name.split("/");
  const found = await ask(`api/locate?${new URLSearchParams({ bucket, key: key.join("/") })}`);
  const shard = (/** @type {any} */ it) =>
    element("span", { class: `${it.data ? "data" : ""} ${it.owed || !it.reachable ? "missing" : ""}` }, it.node);
  const row = (/** @type {any} */ stripe, /** @type {number} */ index) =>
    [`${index}`, size(stripe.shard_bytes), element("div", {}, ...stripe.shards.map(shard))];
  const headings = ["Stripe", "Shard", "Nodes: data in bold, missing struck out"];
  const shown = found.stripes.length < found.stripe_count ? `; the first ${found.stripes.length} are shown` : "";
  const holders = found.stripes[0]?.shards.filter((/** @type {any} */ it) => it.object_bytes > 0).map((/** @type {any} */ it) => it.node);
  const stripes = found.packed ? `in a pack, on ${holders?.join(" and ")}` : `stripes: ${found.stripe_count}${shown}`;
  return [
    element("p", {}, element("strong", {}, name), `: ${size(found.size)}, profile ${found.profile}, ${stripes}`),
    table(headings, found.stripes.map(row)),
  ];
}

/** The key leaves the address bar at once, so that it is not bookmarked or shown on a shared screen. */
function takeKey() {
  const key = new URLSearchParams(location.hash.slice(1)).get("key");
  if (key) sessionStorage.setItem("key", key);
  history.replaceState(null, "", location.pathname);
}

$("#lookup").addEventListener("submit", async (/** @type {Event} */ event) => {
  event.preventDefault();
  const failed = (/** @type {Error} */ error) => [element("p", { class: "bad" }, error.message)];
  $("#location").replaceChildren(...(await locate($("#object").value).catch(failed)));
});
$("#login").addEventListener("submit", (/** @type {Event} */ event) => {
  event.preventDefault();
  sessionStorage.setItem("key", $("#key").value.trim().replace(/[^!-~]/g, "?"));
  refresh();
});
addEventListener("hashchange", takeKey);

takeKey();
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
