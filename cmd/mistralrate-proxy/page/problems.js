// What is going wrong with a quota now, and why.

// A failure or a refusal is a problem for this long. After that it is only listed under the totals.
const RECENT_SECONDS = 60;

// In these tables a cause that is not listed, such as one from a later release, is shown as it is.
const FAILURE_HINTS = new Map([
  ["status 400", "The upstream finds the request invalid."],
  ["status 401", "The upstream does not accept the API key."],
  ["status 402", "The upstream asks for payment."],
  ["status 403", "The API key may not use this model or route."],
  ["status 404", "The upstream does not know this model or route."],
  ["status 422", "The upstream finds the request invalid."],
  ["no connection", "Check -upstream and the network."],
]);

const REFUSAL_HINTS = new Map([
  ["month_spent", "A call does not fit -monthly-budget or -tokens-per-month."],
  ["quota_closed", "The upstream says that the quota is zero or spent."],
  ["queue_full", "The queue is at -max-queue."],
  ["wait_too_long", "The wait would pass -max-wait or Mistralrate-Max-Wait."],
  ["deadline", "The wait would pass the caller's timeout."],
  ["store_down", "The store is required, and does not answer."],
  ["outage", "The upstream is turning every call away."],
  ["too_many_quotas", "Too many models and keys are in use."],
]);

const PAUSE_CAUSES = new Map([
  ["quota", "the quota is spent"],
  ["capacity", "the model is over capacity"],
  ["outage", "the upstream is failing"],
]);

// isRoute reports whether quota is that of a route that runs no model, such as /v1/files.
const isRoute = (quota) => quota.model.startsWith("/");

const isSpent = (limit) => limit !== undefined && limit.remaining < 1;

// Each function below returns a problem, or nothing. A problem has a tone, which is "bad" if calls are
// being lost and "low" if they are only held up, and a headline. It may have a hint and a time.

function storeProblem({ store_error, proxy }) {
  if (!store_error || !proxy.store_required) return;
  return { tone: "bad", headline: "The store is down.", hint: "Calls are refused until it is back." };
}

function monthProblem(quota, stats) {
  if (isRoute(quota)) return;
  if (isSpent(stats.budget)) {
    return { tone: "bad", headline: "The monthly budget is spent.", hint: "Raise -monthly-budget, or wait for next month (UTC)." };
  }
  if (isSpent(quota.limits.find((limit) => limit.window === "month"))) {
    return { tone: "bad", headline: "This model's limit for the month is spent." };
  }
}

function pauseProblem({ pause_cause, paused_until }, now) {
  const secondsLeft = Math.ceil(secondsBetween(now, paused_until));
  if (!pause_cause && !(secondsLeft > 0)) return;
  const cause = PAUSE_CAUSES.get(pause_cause) ?? pause_cause;
  return {
    tone: pause_cause === "outage" ? "bad" : "low",
    headline: cause ? `Paused: ${cause}.` : "Paused.",
    time: secondsLeft > 0 && `next try in ${duration(secondsLeft)}`,
  };
}

function incidentProblem(incident, what, hints, now) {
  if (!incident || secondsBetween(incident.at, now) > RECENT_SECONDS) return;
  return {
    tone: "bad",
    headline: `${what}: ${incident.cause}.`,
    hint: hints.get(incident.cause),
    time: `most recently ${ago(incident.at, now)}`,
  };
}

function problemsOf(quota, stats) {
  const now = stats.proxy.now;
  const problems = [
    storeProblem(stats),
    monthProblem(quota, stats),
    incidentProblem(quota.last_failure, "Calls have failed", FAILURE_HINTS, now),
    incidentProblem(quota.last_refusal, "Calls were refused", REFUSAL_HINTS, now),
    pauseProblem(quota, now),
  ];
  return problems.filter(Boolean);
}

// severityOf is 2 if calls are being lost, 1 if they are only held up, and otherwise 0.
function severityOf(problems) {
  if (problems.some((problem) => problem.tone === "bad")) return 2;
  return problems.length > 0 ? 1 : 0;
}

function problemView({ tone, headline, hint, time }) {
  return html("p", { class: `problem row ${tone}` },
    html("b", {}, headline),
    html("span", {}, hint),
    html("small", {}, time));
}
