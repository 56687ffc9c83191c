// A quota's chart. Its plot is STEPS wide and 1 high, and is stretched to fit.

const GRID_LINES = [1, 0.5, 0];

// roundUp returns a top for an axis, whose half is round too.
function roundUp(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * [1, 2, 4, 6, 8, 10].find((m) => m * unit >= n);
}

const meanWait = (step) => (step.waits > 0 ? step.waited / step.waits : 0);

// stepBars draws one step. The bars are counts, since a rate worked out from one short step would overstate a burst.
// Failures and 429s are among what was sent, so they cover it. Refusals were not sent, so they stand on top.
function stepBars(step, x, mostCalls) {
  const heightOf = (kind) => (step[kind] > 0 ? Math.max(0.025, step[kind] / mostCalls) : 0);
  const rect = (kind, { left = 0, width = 1, bottom = 0 }) => step[kind] > 0 && svg("rect", {
    class: kind,
    x: x + 0.08 + 0.84 * left,
    y: 1 - bottom - heightOf(kind),
    width: 0.84 * width,
    height: heightOf(kind),
  });
  const width = step.failed > 0 && step.limited > 0 ? 0.5 : 1;
  return [
    rect("sent", {}),
    rect("limited", { width }),
    rect("failed", { width, left: 1 - width }),
    rect("refused", { bottom: heightOf("sent") }),
  ];
}

// waitLine breaks where nothing waited. Each of its parts starts with a dot, so that a lone point shows.
function waitLine(steps, mostWait) {
  const commands = steps.map((step, x) => {
    if (step.waits === 0) return "";
    const point = `${x + 0.5},${1 - meanWait(step) / mostWait}`;
    return steps[x - 1]?.waits > 0 ? `L${point}` : `M${point}h0`;
  });
  return svg("path", { class: "wait", d: commands.join("") });
}

// downtimeBand shades the steps in which the proxy was not running at all.
function downtimeBand({ from, until }, now) {
  const xOf = (step) => Math.max(0, step - stepOf(now) + STEPS - 1);
  const left = xOf(stepOf(from) + 1);
  const right = xOf(stepOf(until));
  return right > left && svg("rect", { class: "down", x: left, y: 0, width: right - left, height: 1 });
}

function chartView(steps, downtimes, now) {
  const tallest = (step) => Math.max(step.sent + step.refused, step.limited, step.failed);
  const mostCalls = roundUp(Math.max(2, ...steps.map(tallest)));
  const mostWait = roundUp(Math.max(1, ...steps.map(meanWait)));
  const bands = downtimes.map((downtime) => downtimeBand(downtime, now)).filter(Boolean);
  const key = (kind, mark, text) => html("span", {}, html("span", { class: kind }, mark), " ", text);
  const axis = (side, labels) => html("div", { class: `axis ${side}` }, labels.map((label) => html("span", {}, label)));
  const plot = {
    viewBox: `0 0 ${STEPS} 1`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": "Attempts, 429s, failures, refusals and waits in the last three minutes",
  };
  return html("figure", {},
    html("figcaption", {},
      key("sent", "■", `sent in ${STEP_MS / 1000} s`),
      key("limited", "■", "429s"),
      key("failed", "■", "failed"),
      key("refused", "■", "refused"),
      bands.length > 0 && key("down", "■", "proxy down"),
      key("wait", "━", "mean wait in the queue")),
    axis("left", GRID_LINES.map((share) => compact(share * mostCalls))),
    svg("svg", plot,
      bands,
      GRID_LINES.map((y) => svg("line", { x1: 0, x2: STEPS, y1: y, y2: y })),
      steps.flatMap((step, x) => stepBars(step, x, mostCalls)),
      waitLine(steps, mostWait)),
    axis("right", GRID_LINES.map((share) => duration(share * mostWait))),
    axis("time", ["−3 min", "−2 min", "−1 min", "now"]));
}
