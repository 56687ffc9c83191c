// The card of one quota.

// These reasons to wait do not explain themselves, as "tokens per minute" does.
const WAIT_HINTS = new Map([
  ["room kept for others", "Part of the limit is kept free for other callers."],
  ["cold start", "A burst is ramped up, in case there is a limit that no header has shown."],
  ["probe", "One call is finding out whether the upstream is back."],
  ["other replicas", "Other proxies are using the same quota."],
]);

function limitName({ resource, window }) {
  if (resource === "concurrency") return "calls in flight";
  return window ? `${resource} per ${window}` : resource;
}

function amountLeft({ limit, remaining }) {
  const left = Math.max(0, remaining);
  if (limit < 1) return `${compact(left)} of ${compact(limit)} left`; // A rate may be far below one a second.
  return `${count(Math.floor(left))} of ${count(limit)} left`;
}

function limitView(limit) {
  const name = limitName(limit);
  const source = limit.source === "inferred" ? "inferred from 429s" : limit.source;
  // A quota knows this limit, but not what other models have used of it.
  const useIsKnown = !limit.resource.endsWith(" all models");
  return html("div", { class: "limit" },
    html("div", { class: "row" },
      name,
      html("small", {}, source),
      html("span", {}, useIsKnown ? amountLeft(limit) : `at most ${count(limit.limit)}`)),
    useIsKnown && bar(name, shareLeft(limit), limit));
}

function limitsView({ limits }) {
  if (limits.length === 0) return html("div", {}, html("small", {}, "No limit is known yet."));
  return html("div", {}, limits.map(limitView));
}

function queueView({ queued, in_flight, waiting_for, expected_wait_seconds }) {
  return html("div", { class: "queue" },
    html("strong", {}, count(queued)), " queued, ",
    html("strong", {}, count(in_flight)), " in flight",
    html("p", { class: "low" }, waiting_for && `Waiting for: ${waiting_for}`),
    html("small", {}, WAIT_HINTS.get(waiting_for)),
    html("p", {}, expected_wait_seconds > 0 && `Expected wait: ${duration(expected_wait_seconds)} for the last in the queue`));
}

function tenantsView({ tenants = [] }) {
  if (!tenants.some((tenant) => tenant.name)) return;
  const row = (tag, ...cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  const tenantRow = ({ name, queued, calls, tokens, waits, wait_seconds }) => row("td",
    name || html("i", {}, "no tenant"),
    count(queued),
    count(calls),
    compact(tokens),
    waits > 0 ? duration(wait_seconds / waits) : "–");
  return html("table", {},
    row("th", "Busiest tenants", "queued", "calls", "tokens", "mean wait"),
    tenants.map(tenantRow));
}

function totalsView(quota, now) {
  // A total that does not apply keeps an empty place, so that the others stay where they are.
  const total = (name, n, tone = "") => {
    if (n === undefined) return html("small", {});
    return html("small", { class: n > 0 ? tone : "" }, `${name} `, html("b", {}, count(n)));
  };
  const last = (name, incident) => html("small", {}, incident && [`${name} `, html("b", {}, incident.cause), `, ${ago(incident.at, now)}`]);
  return html("div", { class: "totals" },
    total("sent", quota.requests),
    total("failed", quota.failed, "bad"),
    total("429s", quota.rate_limited),
    total("retries", quota.retries),
    total("refused", quota.refused, "bad"),
    total("left the queue", quota.abandoned),
    total("sent here as a fallback", quota.fallbacks),
    total("tokens this month", quota.month_tokens),
    last("last failure", quota.last_failure),
    last("last refusal", quota.last_refusal));
}

class Card {
  node = html("article", {});
  history = new History();

  // These three order the cards. The queue is the last minute's longest, so that cards seldom change places.
  severity = 0;
  longestQueue = 0;
  brief = false;

  draw(quota, problems, downtimes, now) {
    this.severity = severityOf(problems);
    this.longestQueue = this.history.longestQueue(now);
    // A route that runs no model gets only its totals, unless there is more to tell.
    const uneventful = problems.length === 0 && this.longestQueue === 0 && quota.limits.length === 0;
    this.brief = isRoute(quota) && uneventful;

    const details = !this.brief && [
      html("div", {}, limitsView(quota), queueView(quota), tenantsView(quota)),
      chartView(this.history.upTo(now), downtimes, now),
    ];
    patch(this.node, html("article", { class: this.brief ? "brief" : `severity-${this.severity}` },
      html("header", {},
        html("h2", {}, quota.model),
        html("small", {}, [quota.host, quota.account].filter(Boolean).join(" · "))),
      html("div", { class: "problems" }, problems.map(problemView)),
      html("div", { class: "quota" }, details),
      totalsView(quota, now)));
  }
}
