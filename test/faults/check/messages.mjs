// Each check takes one message, and gives a sentence for each violation.
import { storeOf } from './model.mjs';

export function lost(message) {
  const owed = owedStores(message);
  if (owed.length === 0 || owed.some((store) => handled(message, store).length > 0)) return [];
  return [`revision ${owed[0].revision} was stored, and no handler finished it`];
}

export function early(message) {
  return message.runs.flatMap((run) => {
    const dueAt = Math.max(run.dueAt, storeOf(message, run)?.dueAt ?? 0);
    return run.at < dueAt ? [`${run.by} started it ${dueAt - run.at} ms early`] : [];
  });
}

export const afterRemove = (message) => claimedAfter(message, 'remove');
export const afterReplace = (message) => claimedAfter(message, 'store');

export function neverStored(message) {
  const unknown = message.leases.filter((lease) => !storeOf(message, lease));
  return unknown.map(({ by, revision }) => `${by} claimed revision ${revision}`);
}

/** A series must come whole: up to where it got if it was changed, and otherwise to its end. */
export function gaps(message) {
  const last = message.writes.at(-1);
  return message.writes
    .filter((write) => write.every)
    .flatMap((store) => {
      const { revision, dueAt, every, end } = store;
      const done = new Set(handled(message, store).map((run) => run.dueAt));
      const started = message.runs
        .filter((run) => run.revision === revision)
        .map((run) => run.dueAt);
      const mustEnd = store === last && (store.confirmed || started.length > 0);
      const grid = Array.from(
        { length: Math.ceil((end - dueAt) / every) },
        (_, n) => dueAt + n * every,
      );

      const reached = mustEnd ? end : Math.max(...started);
      const missing = grid.filter((time) => time < reached && !done.has(time));
      const stray = started.filter((time) => !grid.includes(time));
      return [
        ...missing.map((time) => `revision ${revision} lacks its occurrence at ${time}`),
        ...stray.map((time) => `revision ${revision} has no occurrence at ${time}, yet one came`),
      ];
    });
}

export function miscounted(message, { counters }) {
  if (!message.transactional) return [];
  const [count, expected] = [counters.get(message.id) ?? 0, Number(wasStored(message))];
  return count === expected ? [] : [`its counter is ${count}, not ${expected}`];
}

/** The last run of a transactional handler is the one that committed. */
export function unrecorded(message) {
  const { runs, rows, transactional, writes } = message;
  // A run of a version that has been replaced or removed may end after the rows were read.
  const acked = (transactional ? runs.slice(-1) : runs).filter(
    ({ finish, lease, revision }) =>
      finish?.ok && (transactional || lease.settled?.held) && revision === writes.at(-1)?.revision,
  );
  const hasRow = (run) =>
    rows.some(({ revision, dueAt }) => revision === run.revision && dueAt === run.dueAt);
  return acked.filter((run) => !hasRow(run)).map(({ by }) => `${by} acked it, and it has no row`);
}

/** A store that rejected was applied if its message was ever claimed. */
export function wasStored({ writes, leases }) {
  return writes[0]?.confirmed || leases.length > 0;
}

/** One of these must be delivered. A last write that rejected may or may not have been applied. */
function owedStores({ writes }) {
  const possible = writes.slice(writes.at(-1)?.confirmed ? -1 : -2);
  const certain = possible[0]?.confirmed && possible.every(({ type }) => type === 'store');
  return certain ? possible : [];
}

function handled({ runs }, { revision }) {
  return runs.filter((run) => run.revision === revision && run.finish?.ok);
}

/** A claim that was already on its way when the write was confirmed may have come first. */
function claimedAfter(message, type) {
  return message.leases.flatMap((lease) => {
    const store = storeOf(message, lease);
    const next = store && message.writes[message.writes.indexOf(store) + 1];
    if (next?.type !== type || !next.confirmed || lease.began <= next.at) return [];
    return [
      `${lease.by} claimed revision ${lease.revision} ${lease.began - next.at} ms after it was gone`,
    ];
  });
}
