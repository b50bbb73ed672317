import { grantsOf } from './model.mjs';

/** A store that took longer may have been sent again, after those that were called behind it. */
const UNTROUBLED = 1_000;

/** No run of a key starts while another holds its lease. */
export function overlaps({ messages }) {
  return linesOf(messages).flatMap((line) => {
    const runs = line.flatMap((message) => message.runs).sort((a, b) => a.at - b.at);
    let open = [];
    return runs.flatMap((run) => {
      open = open.filter((other) => endOf(other) > run.at);
      const found = holds(run)
        ? open.map((other) => `${run.id} started while ${other.id} ran`)
        : [];
      open.push(run);
      return found;
    });
  });
}

/** No run of a message starts after that of one which was stored behind it. */
export function swaps({ messages }) {
  return linesOf(messages).flatMap((line) => {
    const started = line
      .map((message) => ({ message, starts: message.runs.filter(holds).map(({ at }) => at) }))
      .filter(({ starts }) => starts.length > 0)
      .sort(
        (a, b) =>
          a.message.writes[0].began - b.message.writes[0].began ||
          a.message.writes[0].call - b.message.writes[0].call,
      );
    // One whose last start came before this store was called cannot have been passed by it.
    let open = [];
    return started.flatMap(({ message, starts }) => {
      const [store] = message.writes;
      open = open.filter(({ last }) => last >= store.began);
      const passed = open.filter(
        (other) => other.last > Math.min(...starts) && precedes(other.store, store),
      );
      open.push({ store, last: Math.max(...starts) });
      return passed.map(
        (other) => `${message.id} started before ${other.store.id}, which was stored first`,
      );
    });
  });
}

function precedes(first, second) {
  if (!first.confirmed) return false;
  return first.at < second.began || (first.by === second.by && first.at - first.began < UNTROUBLED);
}

function linesOf(messages) {
  const lines = new Map();
  for (const message of messages) {
    const key = message.writes[0]?.key;
    if (key !== undefined) (lines.get(key) ?? lines.set(key, []).get(key)).push(message);
  }
  return [...lines.values()];
}

function leaseEndOf({ lease }) {
  return Math.max(...grantsOf(lease).map(({ leaseEnd }) => leaseEnd));
}

export function holds(run) {
  return run.at < leaseEndOf(run);
}

function endOf(run) {
  return Math.min(run.finish?.at ?? Infinity, leaseEndOf(run));
}
