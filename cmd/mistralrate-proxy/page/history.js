// The last three minutes of a quota, worked out from how its totals grow between two readings of /stats.

const STEP_MS = 5000; // the time in one bar of a chart
const STEPS = 36;
const STEPS_IN_A_MINUTE = 60_000 / STEP_MS;

// stepOf numbers the step that holds a time from /stats.
const stepOf = (time) => Math.floor(Date.parse(time) / STEP_MS);

const emptyStep = () => ({ sent: 0, limited: 0, failed: 0, refused: 0, waits: 0, waited: 0, queued: 0 });

class History {
  #steps = new Map(); // by their number

  // record adds what quota's totals have gained on those of before. A tab in the background
  // reads seldom, so the gain is spread over the steps that have passed since the time given.
  record(quota, before, since, now) {
    const last = stepOf(now);
    const passed = Math.max(1, last - stepOf(since));
    // Totals start again when a quota is evicted.
    const gain = (name) => Math.max(0, (quota[name] ?? 0) - (before[name] ?? 0)) / passed;
    for (let n = last - Math.min(passed, STEPS) + 1; n <= last; n++) {
      const step = this.#steps.get(n) ?? emptyStep();
      step.sent += gain("requests");
      step.limited += gain("rate_limited");
      step.failed += gain("failed");
      step.refused += gain("refused");
      step.waits += gain("requests") + gain("abandoned") + gain("refused");
      step.waited += gain("wait_seconds");
      step.queued = Math.max(step.queued, quota.queued);
      this.#steps.set(n, step);
    }
    for (const n of this.#steps.keys()) {
      if (n <= last - STEPS || n > last) this.#steps.delete(n);
    }
  }

  // upTo returns the steps that end with that of now, the oldest first.
  upTo(now) {
    const first = stepOf(now) - STEPS + 1;
    return Array.from({ length: STEPS }, (_, i) => this.#steps.get(first + i) ?? emptyStep());
  }

  // longestQueue is that of the last minute.
  longestQueue(now) {
    const lastMinute = this.upTo(now).slice(-STEPS_IN_A_MINUTE);
    return Math.max(...lastMinute.map((step) => step.queued));
  }
}
