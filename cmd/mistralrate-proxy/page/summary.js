// The three tiles at the top of the page.

function tile(id, title, ...children) {
  return html("section", { id }, html("h3", {}, title), ...children);
}

function monthTile({ month_tokens, budget }) {
  const title = "This month (UTC)";
  if (!budget) {
    return tile("month", title, html("strong", {}, count(month_tokens)), " tokens", html("small", {}, "No budget is set."));
  }
  const left = Math.max(0, Math.floor(budget.remaining));
  return tile("month", title,
    html("strong", { class: isSpent(budget) ? "bad" : "" }, count(month_tokens)),
    ` of ${count(budget.limit)} tokens`,
    bar("Budget spent", 1 - shareLeft(budget), budget),
    html("small", {}, `${count(left)} left`));
}

function trafficTile({ calls, websockets, memory_used, memory_limit, errors }) {
  const mebibyte = 2 ** 20;
  const used = count(Math.ceil(memory_used / mebibyte));
  const unbounded = memory_limit > 2 ** 60; // GOMEMLIMIT=off
  const memory = unbounded ? `${used} MiB of memory, with no bound` : `${used} of ${count(Math.floor(memory_limit / mebibyte))} MiB of memory`;
  const errorList = Object.entries(errors).map(([code, n]) => `${code} ${count(n)}`).join(", ");
  return tile("traffic", "Under way",
    html("strong", {}, several(calls, "call")),
    html("span", {}, websockets > 0 && ` and ${several(websockets, "WebSocket")}`),
    html("small", {}, memory),
    errorList && html("small", { class: "bad" }, `The proxy's own errors: ${errorList}`));
}

function storeTile({ store_error, proxy }) {
  const view = (tone, state, detail) => tile("store", "Store", html("strong", { class: tone }, state), html("small", {}, detail));
  if (!proxy.store) return view("", "None", "Quotas are in memory, and a restart forgets them.");
  const name = proxy.store === "redis" ? "Redis" : "The directory";
  if (!store_error) return view("good", `${name} is up`, "Quotas are shared, and outlast a restart.");
  const effect = proxy.store_required ? "Calls are refused" : "Calls go on under local limits";
  return view("bad", `${name} is down`, `${effect}: ${store_error}`);
}

function showSummary(stats) {
  patchChildren(byId("summary"), [monthTile(stats), trafficTile(stats.proxy), storeTile(stats)]);
  setText(byId("version"), stats.proxy.demo ? "demo, with a fake API" : stats.proxy.version);
}
