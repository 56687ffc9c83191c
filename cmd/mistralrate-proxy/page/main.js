// Reading /stats each second, and arranging the cards.

const MAX_CARDS = 50;
const MAX_TENANTS = 5;
const POLL_MS = 1000;
const LATE_MS = 2000; // after which the page stops saying "Live"
const GIVE_UP_MS = 10_000; // after which it asks again

let cards = new Map(); // by keyOf
let previous; // the last reading
let downtimes = []; // those that the charts still cover

const keyOf = (quota) => JSON.stringify([quota.model, quota.host, quota.account]);

// hasRestarted reports whether the process that answers now began after the previous reading.
function hasRestarted({ proxy }) {
  return previous !== undefined && secondsBetween(previous.proxy.now, proxy.started_at) > 0;
}

// baselineOf returns the quotas whose totals those of stats have grown from, and since when.
function baselineOf(stats) {
  if (hasRestarted(stats)) {
    return { quotas: [], since: stats.proxy.started_at };
  }
  if (previous?.proxy.started_at === stats.proxy.started_at) {
    return { quotas: previous.quotas, since: previous.proxy.now };
  }
  // This is the first reading, or one of another replica, so nothing is known to have grown.
  return { quotas: stats.quotas, since: stats.proxy.now };
}

function trackDowntimes(stats) {
  if (hasRestarted(stats)) {
    downtimes.push({ from: previous.proxy.now, until: stats.proxy.started_at });
  }
  downtimes = downtimes.filter(({ until }) => stepOf(until) > stepOf(stats.proxy.now) - STEPS);
}

// chooseQuotas returns those that get a card, each with its problems.
function chooseQuotas(stats) {
  const all = stats.quotas.map((quota) => ({ quota, problems: problemsOf(quota, stats) }));
  const ranked = all.toSorted((a, b) =>
    severityOf(b.problems) - severityOf(a.problems) ||
    b.quota.queued - a.quota.queued ||
    b.quota.requests - a.quota.requests);
  const chosen = new Set(ranked.slice(0, MAX_CARDS));
  return all.filter((entry) => chosen.has(entry)); // Equal cards keep the order of their names.
}

function drawCards(stats) {
  const now = stats.proxy.now;
  const baseline = baselineOf(stats);
  const before = new Map(baseline.quotas.map((quota) => [keyOf(quota), quota]));
  const drawn = new Map();
  for (const { quota, problems } of chooseQuotas(stats)) {
    const key = keyOf(quota);
    const card = cards.get(key) ?? new Card();
    card.history.record(quota, before.get(key) ?? {}, baseline.since, now);
    card.draw(quota, problems, downtimes, now);
    drawn.set(key, card);
  }
  cards = drawn;
}

// arrangeCards moves no card that holds selected text, since that would clear the selection.
// The others move around it.
function arrangeCards() {
  const list = byId("quotas");
  const nodes = [...cards.values()]
    .sort((a, b) => b.severity - a.severity || b.longestQueue - a.longestQueue || a.brief - b.brief)
    .map((card) => card.node);
  for (const shown of [...list.children]) {
    if (!nodes.includes(shown)) shown.remove();
  }
  let next = null;
  for (const node of nodes.toReversed()) {
    const inPlace = node.isConnected && node.nextSibling === next;
    const selected = node.isConnected && getSelection().containsNode(node, true);
    if (!inPlace && !selected) list.insertBefore(node, next);
    next = node;
  }
}

function noteOn({ quotas }) {
  if (quotas.length === 0) return "No call has come yet.";
  if (quotas.length <= MAX_CARDS) return "";
  return `These are ${MAX_CARDS} of ${count(quotas.length)} quotas: those with problems, and then the busiest.`;
}

function showState(tone, text) {
  byId("state").className = tone;
  setText(byId("state"), `● ${text}`);
  document.body.classList.toggle("stale", tone === "bad");
}

function showNoAnswer() {
  showState("bad", "No answer from the proxy");
}

function show(stats) {
  if (stats.proxy.draining) showState("low", "Draining");
  else showState("good", "Live");
  showSummary(stats);
  trackDowntimes(stats);
  drawCards(stats);
  arrangeCards();
  setText(byId("note"), noteOn(stats));
  previous = stats;
}

// read returns nothing if the proxy does not answer.
async function read() {
  const late = setTimeout(showNoAnswer, LATE_MS);
  try {
    const response = await fetch(`${location.pathname}?tenants=${MAX_TENANTS}`, {
      headers: { Accept: "application/json" },
      signal: AbortSignal.timeout(GIVE_UP_MS),
    });
    return await response.json();
  } catch {
    return undefined;
  } finally {
    clearTimeout(late);
  }
}

while (true) {
  const stats = await read();
  if (stats?.proxy) show(stats);
  else showNoAnswer();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
