const STALL = 60_000;

/**
 * Finds each minute in which a message of a topic was due, and none of that topic was delivered.
 * The harness always leaves a healthy worker, so only a fault of the database stops the count.
 */
export function stalled({ messages, faults, end }) {
  const outages = faults.filter(({ victim }) => !victim);
  const topics = new Set(messages.flatMap(({ writes }) => writes[0]?.topic ?? []));
  return [...topics].flatMap((topic) => {
    const own = messages.filter(({ writes }) => writes[0]?.topic === topic);
    const starts = own.flatMap(({ runs }) => runs.map(({ at }) => at)).sort((a, b) => a - b);
    const lulls = [-Infinity, ...starts]
      .map((from, index) => ({ from, to: starts[index] ?? end }))
      .filter(({ from, to }) => to - from > STALL);

    return lulls.flatMap((lull) => {
      const waited = ({ from, to }) =>
        timeOutside(outages, Math.max(from, lull.from), Math.min(to, lull.to));
      const starved = own.find((message) => waitsOf(message).some((wait) => waited(wait) > STALL));
      return starved ? `${starved.id} was due, and nothing of ${topic} came for over a minute` : [];
    });
  });
}

/** From when each confirmed store was due, until a handler had finished it or it was changed. */
function waitsOf({ writes, runs }) {
  return writes.flatMap(({ type, confirmed, revision, dueAt, at }, index) => {
    if (type !== 'store' || !confirmed) return [];
    const done = runs.find((run) => run.revision === revision && run.finish?.ok);
    const to = Math.min(done?.at ?? Infinity, writes[index + 1]?.began ?? Infinity);
    return { from: Math.max(dueAt, at), to };
  });
}

function timeOutside(outages, from, to) {
  let [time, reached] = [0, from];
  for (const { began, at } of [...outages].sort((a, b) => a.began - b.began)) {
    time += Math.max(0, Math.min(began, to) - reached);
    reached = Math.max(reached, at);
  }
  return time + Math.max(0, to - reached);
}
