// Poll the center, and send it what the controls say.

import { clock } from "./format.js";
import { element, render, write } from "./render.js";

const POLL_MS = 500;
const PATIENCE_MS = 4000;

const budget = element("budget");
const stateButtons = document.querySelectorAll("button[data-state]");
let budgetEdited = false;
let budgetShown = null;
let lastAnswer = Date.now();
let asked = 0;

const ask = (path, options) =>
  fetch(path, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });

function notify(text, stale) {
  write(element("notice"), text);
  element("notice").hidden = !text;
  element("controls").disabled = stale;
  document.body.classList.toggle("stale", stale);
}

function renderControls(view) {
  const nodes = view.budget === null ? "any number of nodes" : `at most ${view.budget} nodes`;
  const inForce = view.bitrate ? `${nodes} within ${view.bitrate / 1000} kbit/s` : view.budget;
  write(element("budget-now"), String(inForce));
  budget.step = view.whole_budget ? "1" : "any";
  // Only on a change, because writing the same value again would move the caret.
  if (!budgetEdited && view.budget !== budgetShown) budget.value = budgetShown = view.budget;
  for (const button of stateButtons) {
    button.setAttribute("aria-pressed", button.dataset.state === (view.state ?? ""));
  }
  write(element("state-none"), view.finds_states ? "Auto" : "Unknown");
  element("found").hidden = !view.finds_states;
  write(element("found"), foundInWords(view));
}

function foundInWords({ state, found, searching }) {
  if (state) return "overridden until you press Auto";
  if (searching) return found ? `searching; last found: ${found}` : "searching";
  return `found: ${found ?? "unknown"}`;
}

async function refresh() {
  const turn = ++asked;
  const view = await ask("api/view")
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (turn !== asked) return; // a newer answer is on its way, or already here
  if (!view) {
    const age = clock((Date.now() - lastAnswer) / 1000);
    notify(`The center has not answered for ${age}. Is fusion serve still running?`, true);
    return;
  }
  lastAnswer = Date.now();
  notify(view.connected ? "" : `No connection to the broker at ${view.broker}. Retrying.`, false);
  render(view);
  renderControls(view);
}

// Send one setting and show why it was refused, if it was. True if the center took it.
async function set(name, value) {
  const headers = { "Content-Type": "application/json" };
  const body = JSON.stringify({ [name]: value });
  const error = await ask(`api/${name}`, { method: "POST", headers, body })
    .then(async (response) => (response.ok ? "" : (await response.text()) || response.statusText))
    .catch(() => "The center does not answer.");
  write(element(`${name}-error`), error);
  return !error;
}

budget.addEventListener("input", () => {
  budgetEdited = true;
});

element("budget-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const typed = budget.valueAsNumber;
  if (!Number.isFinite(typed)) return write(element("budget-error"), "Enter a number.");
  if ((await set("budget", typed)) && budget.valueAsNumber === typed) {
    [budgetEdited, budgetShown] = [false, null];
  }
  await refresh();
});

for (const button of stateButtons) {
  button.addEventListener("click", () => set("state", button.dataset.state || null).then(refresh));
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
