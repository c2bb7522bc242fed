// Put a view on the page. Names come from the network, so nothing here ever writes markup.

import { drawLine, drawTrace } from "./charts.js";
import { clock, count, measure, rounded, signed } from "./format.js";

const NODE_STATES = ["feeding", "looked at", "waking", "lost", "faulty", "ignored", "asleep"];
// What the page says for the view's phases and node states.
const WORDS = new Map([
  ["start", "starting"],
  ["rest", "filtering"],
  ["look", "measuring candidate sensors"],
  ["pause", "measuring paused"],
  ["select", "choosing sensors"],
  ["handover", "switching sensors"],
  ["looked at", "candidate"],
]);
const MOST_IN_PLACE = 24; // with more nodes than this, those that matter go first
const byName = new Intl.Collator("en", { numeric: true }).compare;
const inWords = (value) => WORDS.get(value) ?? value;

export const element = (id) => document.getElementById(id);

// Text that has not changed is left alone, so that it can be selected and copied.
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function render(view) {
  document.title = `${view.network} · wakeset`;
  const dropped = Object.entries(view.dropped).sort((a, b) => b[1] - a[1]);
  const lost = dropped.reduce((sum, [, messages]) => sum + messages, 0);
  const texts = {
    network: view.network,
    phase: view.phase === "rest" && view.waiting_for ? "waiting" : inWords(view.phase),
    broker: view.broker,
    uptime: clock(view.time),
    "waiting-for": view.waiting_for,
    warning: view.warning,
    overload: `${view.overload}. Streams taken at once: ${view.stream_limit}.`,
    link: view.link,
    expected: measure(view.expected_db, "dB"),
    snr: measure(view.measured_db ?? (view.warning ? null : view.snr_db), "dB"),
    estimated: measure(view.estimated_db, "dB"),
    traffic: measure(view.kbit_per_s, "kbit/s"),
    streams: measure(view.mean_streams),
    latency: measure(view.latency_s === null ? null : view.latency_s * 1000, "ms"),
    "decision-counts": `Selections: ${count(view.selections)}. Switches: ${count(view.switches)}.`,
    "message-counts": `${count(lost)} dropped, ${count(view.messages)} received.`,
  };
  for (const [id, text] of Object.entries(texts)) write(element(id), text);
  element("waiting").hidden = !view.waiting_for;
  element("warning").hidden = !view.warning;
  element("overload").hidden = !view.overload;
  element("link").hidden = !view.link;

  renderNodes(view.nodes);
  renderTable("decisions", view.decisions.map(decisionRow).reverse());
  renderTable("dropped", dropped.map(([cause, messages]) => [cause, count(messages)]));
  const series = (column) => view.history.map((point) => [point[0], point[column]]);
  drawTrace(element("trace"), view.trace, view.time);
  drawLine(element("snr-history"), series(1), view.time);
  drawLine(element("traffic-history"), series(2), view.time, [0, 1]);
}

// Give `parent` one child for each item, reusing those that it has.
function fill(parent, tag, items, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  items.forEach((item, i) => {
    update(parent.children[i] ?? parent.appendChild(document.createElement(tag)), item);
  });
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

function decisionRow({ time, why, sensors, expected_db, grq_db, optimal, switched, note }) {
  const outcome = [switched ? "switched" : "kept", optimal && "best on the surveyed samples", note];
  const said = outcome.filter(Boolean).join("; ");
  const figures = [expected_db, grq_db].map((value) => measure(value, "dB"));
  return [clock(time), why, sensors.join(", "), ...figures, said];
}
