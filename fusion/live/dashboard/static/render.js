// Put a view on the page.

import { drawLine, drawTrace } from "./charts.js";
import { element, fill, write } from "./elements.js";
import { clock, count, measure, rounded, signed } from "./format.js";

const NODE_STATES = ["feeding", "looked at", "waking", "lost", "faulty", "ignored", "asleep"];
// What the page says for the view's phases and node states.
const WORDS = new Map([
  ["start", "starting"],
  ["rest", "filtering"],
  ["look", "surveying sensors"],
  ["pause", "survey paused"],
  ["select", "choosing sensors"],
  ["handover", "switching sensors"],
  ["feeding", "in use"],
  ["looked at", "in a survey"],
]);
const VERDICTS = {
  unknown: "No verdict yet",
  calibrating: "Still calibrating",
  "target found": "Target found",
  "no target": "No target found",
  collapsed: "Far below what was expected",
  "no output": "No output",
};
const MOST_IN_PLACE = 24; // with more nodes than this, those that matter go first
const byName = new Intl.Collator("en", { numeric: true }).compare;
const inWords = (value) => WORDS.get(value) ?? value;

export function render(view) {
  document.title = `${view.alarm ? "Alarm · " : ""}${view.network} · wakeset`;
  const dropped = Object.entries(view.dropped).sort((a, b) => b[1] - a[1]);
  const texts = {
    network: view.network,
    phase: view.phase === "rest" && view.waiting_for ? "waiting" : inWords(view.phase),
    broker: view.broker,
    uptime: clock(view.time),
    "waiting-for": view.waiting_for,
    warning: view.warning,
    overload: overloadInWords(view),
    link: view.link,
    "alarm-text": view.alarm,
    snr: measure(view.measured_db ?? (view.warning ? null : view.snr_db), "dB"),
    verdict: VERDICTS[view.verdict],
    expected: expectedInWords(view),
    level: levelInWords(view),
    excess: excessInWords(view),
    traffic: trafficInWords(view),
    "decision-counts": `Selections: ${count(view.selections)}. Switches after the first set: ${count(view.switches)}.`,
    "message-counts": `The center has received ${count(view.messages)} messages.`,
  };
  for (const [id, text] of Object.entries(texts)) write(element(id), text);
  element("verdict").dataset.key = view.verdict;
  element("alarm").hidden = !view.alarm;
  element("excess").hidden = !view.watches || view.level_state === null;
  element("report").hidden = !view.has_report;
  element("figures-explained").hidden = !view.decisions.length;
  element("waiting").hidden = !view.waiting_for;
  element("warning").hidden = !view.warning;
  element("overload").hidden = !view.overload;
  element("link").hidden = !view.link;

  renderNodes(view.nodes);
  renderTable("decisions", view.decisions.map((made) => decisionRow(made, view.reasons)).reverse());
  const unit = (cause) => view.dropped_units[cause] ?? "messages";
  renderTable("dropped", dropped.map(([cause, number]) => [cause, unit(cause), count(number)]));
  const traffic = view.history.map(([time, , kbitPerS]) => [time, kbitPerS]);
  drawTrace(element("trace"), view.trace, view.time);
  drawLine(element("traffic-history"), traffic, view.time, [0, 1]);
}

function expectedInWords({ expected_db }) {
  if (expected_db === null) return "";
  return `From the chosen sensors, the center expects ${measure(expected_db, "dB")}.`;
}

function levelInWords({ level_db, level_state }) {
  if (level_db === null) return "No output to measure";
  const state = level_state ? `the ${level_state}` : "an unknown";
  return `${measure(level_db, "dB")} in ${state} state`;
}

function excessInWords({ excess_db }) {
  if (excess_db === null) return "The center is still learning the usual level.";
  const side = excess_db < 0 ? "below" : "above";
  return `That is ${measure(Math.abs(excess_db), "dB")} ${side} the usual level.`;
}

// A budget need not be whole if nodes have costs, and then the limit is a sum of costs too.
function overloadInWords({ overload, stream_limit: most, whole_budget }) {
  if (most === null) return `${overload}.`;
  const nodes = whole_budget
    ? `at most ${most} ${most === 1 ? "node" : "nodes"} at a time`
    : `nodes whose costs add up to at most ${most}`;
  return `${overload}. For now, the center listens to ${nodes}.`;
}

function trafficInWords({ kbit_per_s, mean_streams, latency_s }) {
  const now = `The center receives ${measure(kbit_per_s, "kbit/s")}.`;
  const mean = `On average, ${measure(mean_streams)} nodes have been sending.`;
  if (latency_s === null) return `${now} ${mean}`;
  return `${now} ${mean} The output has a delay of ${measure(latency_s * 1000, "ms")}.`;
}

function renderNodes(nodes) {
  const rank = (node) => (nodes.length > MOST_IN_PLACE ? NODE_STATES.indexOf(node.state) : 0);
  const sorted = [...nodes].sort((a, b) => rank(a) - rank(b) || byName(a.name, b.name));
  fill(element("nodes"), "li", sorted, (card, node) => {
    const { name, state, fault, rate, offset_s, drift_ppm } = node;
    card.dataset.key = state;
    const parts = { name, state: inWords(state), rate: rate === null ? "–" : `${rounded(rate)} Hz` };
    if (fault) parts.state += `: ${fault}`;
    if (offset_s !== null && drift_ppm !== null) {
      parts.clock = `clock ${signed(offset_s * 1000, 1)} ms, ${signed(drift_ppm, 0)} ppm`;
    }
    fill(card, "span", Object.entries(parts), (span, [kind, text]) => {
      span.className = kind;
      write(span, text);
    });
  });

  const counts = NODE_STATES.map((state) => [state, nodes.filter((n) => n.state === state).length]);
  const present = counts.filter(([, number]) => number);
  fill(element("node-counts"), "span", present, (span, [state, number]) => {
    span.dataset.key = state;
    write(span, `${number} ${inWords(state)}`);
  });
  element("no-nodes").hidden = nodes.length > 0;
}

function renderTable(id, rows) {
  element(id).hidden = !rows.length;
  fill(element(id).tBodies[0], "tr", rows, (row, cells) => fill(row, "td", cells, write));
}

function decisionRow({ time, why, sensors, expected_db, grq_db, switched, note }, reasons) {
  const said = `${switched ? "New set" : "Same set"}: ${note}.`;
  const figures = [expected_db, grq_db].map((value) => measure(value, "dB"));
  return [clock(time), reasons[why] ?? why, sensors.join(", "), ...figures, said];
}
