// Numbers and times as text.

const count = new Intl.NumberFormat("en", { maximumFractionDigits: 2 }).format;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

function several(n, noun) {
  return `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
}

function duration(seconds) {
  const tenths = (n) => count(Math.round(10 * n) / 10);
  if (seconds < 10) return `${tenths(seconds)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${tenths(seconds / 60)} min`;
  return `${count(Math.round(seconds / 3600))} h`;
}

// secondsBetween takes two times from /stats. Both are the proxy's, so the browser's clock does not matter.
function secondsBetween(earlier, later) {
  return (Date.parse(later) - Date.parse(earlier)) / 1000;
}

function ago(time, now) {
  return `${duration(Math.max(0, Math.round(secondsBetween(time, now))))} ago`;
}
