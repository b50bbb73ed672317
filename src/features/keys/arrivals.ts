import { groupBy } from '../../core/group.js';
import type { TopicControls } from '../../engine/source.js';
import type { Mark, Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { mapInParallel } from '../../storage/parallel.js';
import { Standing } from '../../storage/record.js';
import { storeTurns, countDown, type WantedTurn } from './store-turns.js';
import type { Send } from './send.js';

const AT_ONCE = { earliest: 1_000, latest: 200 };

/** An arrival that could not be lined up twice in a row is likely to be locked, and is left for this long. */
const STUCK_WAIT = 4_000;

/** Takes note of the due messages of one topic that have a key, and that no turn knows of yet. */
export class Arrivals {
  /** By version, the arrivals of the latest try that failed, and when to try each again. */
  private stuck = new Map<string, number>();

  constructor(
    private readonly send: Send,
    private readonly topic: TopicControls,
  ) {}

  /**
   * Makes sure that the keys of the due arrivals have their turns, and then lines those messages up,
   * where no claim meets them again. Gives whether it got anywhere.
   */
  async lineUp(dueBy: number): Promise<boolean> {
    const due = await readArrivals(this.send, this.topic.name, dueBy);
    // Each try calls a turn, so trying a locked arrival at every claim would never let that turn rest.
    const isLeft = ({ version }: Outline) => (this.stuck.get(version) ?? 0) > dueBy;
    const tried = due.filter((arrival) => !isLeft(arrival));
    if (tried.length === 0) return false;
    const hasAdvanced = await lineUp(this.send, this.topic, tried, dueBy);

    const stuck = new Map(
      due.filter(isLeft).map(({ version }) => [version, this.stuck.get(version)!]),
    );
    for (const { version } of hasAdvanced ? [] : tried) {
      stuck.set(version, this.stuck.has(version) ? dueBy + STUCK_WAIT : 0);
    }
    this.stuck = stuck;
    return hasAdvanced;
  }
}

async function lineUp(
  send: Send,
  topic: TopicControls,
  arrivals: Outline[],
  dueBy: number,
): Promise<boolean> {
  const mark = async (records: Outline[], set: Mark['set']) => {
    if (records.length === 0) return false;
    const change = { from: 0, to: dueBy, set };
    return (await send((storage, deadline) => storage.mark(records, change, deadline))) > 0;
  };

  // A message that was set aside must be back in its line before a turn looks there.
  const aside = arrivals.filter(
    ({ standing }) => standing !== Standing.started && standing !== Standing.waiting,
  );
  const returned = await mark(aside, { standing: Standing.waiting });
  // Only an edit by hand takes a key away.
  const keyless = arrivals.filter(({ key }) => key === undefined);
  const mended = await mark(keyless, { format: Format.extended });

  const lines = groupBy(
    arrivals.filter((each) => each.key !== undefined && each.standing! <= Standing.waiting),
    ({ key }) => key!,
  );
  const failures = await callTurnsFor(send, topic, lines, dueBy);
  const called = [...lines].flatMap(([key, own]) => (failures.has(key) ? [] : own));
  const lined = await mark(called, { format: Format.lined });
  if (failures.size > 0 && !lined) throw [...failures.values()][0];
  return returned || mended || lined;
}

/**
 * Reads backwards from now first, which passes over the arrivals that are not due. In a flood it
 * gives the latest beside the earliest, so that a new key need not wait for the whole flood.
 */
async function readArrivals(send: Send, topic: string, dueBy: number): Promise<Outline[]> {
  const peek = (limit: number, downFrom?: number) =>
    send((storage, deadline) =>
      storage.peek({ topic, formats: [Format.arrived], limit, downFrom }, deadline),
    );
  const latest = (await peek(AT_ONCE.latest, dueBy)).reverse();
  if (latest.length < AT_ONCE.latest) return latest;
  const earliest = (await peek(AT_ONCE.earliest)).filter(({ visibleAt }) => visibleAt <= dueBy);
  const ids = new Set(earliest.map(({ id }) => id));
  return [...earliest, ...latest.filter(({ id }) => !ids.has(id))];
}

/** Each arrival calls for one more turn, until its key has them all. Gives the errors by key. */
async function callTurnsFor(
  send: Send,
  topic: TopicControls,
  all: Map<string, Outline[]>,
  now: number,
): Promise<Map<string, unknown>> {
  const { batch, perKey } = topic.route;
  const counted = batch
    ? await mapInParallel([...all], ([key, arrivals]) => countDown(send, topic, key, arrivals, now))
    : [];
  const lines = [...all].filter((_, index) => !counted[index]);

  const turnsOf = (key: string, from: number, to: number): WantedTurn[] => {
    // The turn is due just before its message, so that it goes before a key that has had a turn.
    const at = all.get(key)![0]!.visibleAt - 1;
    const count = Math.min(to, perKey.concurrency) - from;
    return Array.from({ length: count }, (_, offset) => ({ key, index: from + offset, at }));
  };
  const first = lines.flatMap(([key, { length }]) => turnsOf(key, 0, length));
  const { hadTurns, failures } = await storeTurns(send, topic.name, first, now);
  // A key that had a turn may have more messages than have just arrived, and so gets all its turns.
  const rest = lines.flatMap(([key, { length }]) =>
    hadTurns.has(key) ? turnsOf(key, length, Infinity) : [],
  );
  const second = await storeTurns(send, topic.name, rest, now);
  return new Map([...failures, ...second.failures]);
}
