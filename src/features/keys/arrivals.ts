import type { Clock } from '../../core/clock.js';
import { groupBy } from '../../core/group.js';
import type { TopicControls } from '../../engine/source.js';
import type { Mark, Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { mapInParallel } from '../../storage/parallel.js';
import { Standing } from '../../storage/record.js';
import { readConcurrencies } from './key-state.js';
import { LineUpCell } from './line-up-cell.js';
import { storeTurns, countDown, readTurnsWithRate, type WantedTurn } from './store-turns.js';
import type { Send } from './send.js';

/** How many of the earliest and of the latest due arrivals one call of `lineUp` reads. */
const READ_LIMIT = { earliest: 1_000, latest: 200 };

/**
 * An arrival that could not be lined up twice in a row is probably locked, and is not tried again
 * for this long.
 */
const STUCK_WAIT = 4_000;

/** Lines up the due arrivals of one topic, and backs off from those that cannot be written. */
export class Arrivals {
  /**
   * The versions of the arrivals from a try that lined up nothing, each with the time of its next
   * try. While other arrivals make progress, a locked one is simply tried along with them.
   */
  private stuck = new Map<string, number>();
  private readonly cell: LineUpCell;

  constructor(
    private readonly send: Send,
    private readonly topic: TopicControls,
    private readonly clock: Clock,
  ) {
    this.cell = new LineUpCell(send, clock, topic.name);
  }

  /**
   * Stores the turns of the keys that have due arrivals, and then gives those messages the format
   * `lined`, so that no claim reports them again. Returns whether any message was updated.
   */
  async lineUp(dueBy: number): Promise<boolean> {
    const due = await this.read(dueBy);
    // Each try makes the key's turn due. If a locked arrival were tried at every claim, its turn
    // would be claimed over and over.
    const isPostponed = ({ version }: Outline) => (this.stuck.get(version) ?? 0) > dueBy;
    const tried = due.filter((arrival) => !isPostponed(arrival));
    if (tried.length === 0) return false;
    const hasAdvanced = await lineUpArrivals(this.send, this.topic, tried, dueBy);

    const stuck = new Map(
      due.filter(isPostponed).map(({ version }) => [version, this.stuck.get(version)!]),
    );
    if (!hasAdvanced) {
      for (const { version } of tried) {
        const hasFailedBefore = this.stuck.has(version);
        stuck.set(version, hasFailedBefore ? dueBy + STUCK_WAIT : 0);
      }
    }
    this.stuck = stuck;
    if (due.length <= READ_LIMIT.earliest) await this.cell.release();
    return hasAdvanced;
  }

  /**
   * Returns due arrivals in order of time, or none while another process lines up a backlog.
   *
   * The first read goes backwards from `dueBy`, so that it reads no arrival that is not due. If
   * that fills its limit, the earliest arrivals are returned together with the latest, so that a
   * new key need not wait until a large backlog has been lined up.
   */
  private async read(dueBy: number): Promise<Outline[]> {
    const { cell } = this;
    if (cell.wasHeldByOther && (await cell.isHeldByOther())) return [];
    const latest = (await this.peek(READ_LIMIT.latest, dueBy)).reverse();
    if (latest.length < READ_LIMIT.latest) return latest;
    // A fake clock stands still, so the term of a process that a test has closed would never end.
    const mayLineUp = this.clock.isFake || (await cell.take());
    if (!mayLineUp) return [];
    const first = await this.peek(READ_LIMIT.earliest);
    const earliest = first.filter(({ visibleAt }) => visibleAt <= dueBy);
    const ids = new Set(earliest.map(({ id }) => id));
    return [...earliest, ...latest.filter(({ id }) => !ids.has(id))];
  }

  private peek(limit: number, downFrom?: number): Promise<Outline[]> {
    const range = { topic: this.topic.name, formats: [Format.arrived], limit, downFrom };
    return this.send((storage, deadline) => storage.peek(range, deadline));
  }
}

async function lineUpArrivals(
  send: Send,
  topic: TopicControls,
  arrivals: Outline[],
  dueBy: number,
): Promise<boolean> {
  const mark = async (records: Outline[], set: Mark['set'], { exceptAside = false } = {}) => {
    if (records.length === 0) return false;
    const change = { from: 0, to: dueBy, exceptAside, set };
    return (await send((storage, deadline) => storage.mark(records, change, deadline))) > 0;
  };

  // A message that was set aside must be back in its line before a turn reads that line. So it gets
  // its standing back here, but stays an arrival. Its turn is stored all the same, because the slow
  // write of another process may line the message up before the next call does.
  const aside = arrivals.filter((arrival) => !isInLine(arrival));
  const hasReturnedAside = await mark(aside, { standing: Standing.waiting });
  // An arrival has no key only if someone has edited the database. It becomes an ordinary message.
  const keyless = arrivals.filter(({ key }) => key === undefined);
  const hasMendedKeyless = await mark(keyless, { format: Format.extended });

  const lines = groupBy(
    arrivals.filter((each) => each.key !== undefined && (isInLine(each) || hasReturnedAside)),
    ({ key }) => key!,
  );
  const { leased, outOfStarts } = await readTurnsWithRate(send, topic, [...lines.keys()]);
  // Replacing a leased turn costs its key another claim. So in a backlog such a key is left for a
  // later call, when its turn probably sleeps, as long as this call has other keys to line up.
  const isBacklog = arrivals.length > READ_LIMIT.earliest / 2;
  if (isBacklog && outOfStarts.size > 0) for (const key of leased) lines.delete(key);
  const toWake = new Map([...lines].filter(([key]) => !outOfStarts.has(key)));
  const failures = await storeTurnsFor(send, topic, toWake, dueBy);
  const withTurns = [...lines].flatMap(([key, ofKey]) => (failures.has(key) ? [] : ofKey));
  const inLine = withTurns.filter(isInLine);
  // A slow write of another turn may have set one of these messages aside since it was read.
  const hasLined = await mark(inLine, { format: Format.lined }, { exceptAside: true });
  if (failures.size > 0 && !hasLined) throw [...failures.values()][0];
  return hasReturnedAside || hasMendedKeyless || hasLined;
}

function isInLine({ standing }: Outline): boolean {
  return standing === Standing.started || standing === Standing.waiting;
}

/**
 * Stores one turn for each arrival of a key, up to `perKey.concurrency`. A key whose sleeping turn
 * could be counted down instead is left out. Returns the error of each key that failed.
 */
async function storeTurnsFor(
  send: Send,
  topic: TopicControls,
  arrivalsByKey: Map<string, Outline[]>,
  now: number,
): Promise<Map<string, unknown>> {
  const { batch, perKey } = topic.route;
  const isCountedDown = batch
    ? await mapInParallel([...arrivalsByKey], ([key, arrivals]) =>
        countDown(send, topic, key, arrivals, now),
      )
    : [];
  const lines = [...arrivalsByKey].filter((_, index) => !isCountedDown[index]);

  const turnsInRange = (key: string, from: number, to: number): WantedTurn[] => {
    // The turn is due just before the key's first arrival, so that it is claimed before the turn of
    // a key that has just run and was queued again.
    const at = arrivalsByKey.get(key)![0]!.visibleAt - 1;
    return Array.from({ length: to - from }, (_, offset) => ({ key, index: from + offset, at }));
  };
  const countOf = ({ length }: Outline[]) => Math.min(length, perKey.concurrency);
  const first = lines.flatMap(([key, arrivals]) => turnsInRange(key, 0, countOf(arrivals)));
  const { hadTurns, failures } = await storeTurns(send, topic.name, first, now);
  // A key that already had a turn may have more messages than these arrivals, so it gets all its
  // turns. Any other key gets those that its override adds from the holder of its new turn.
  const overridden = await readConcurrencies(send, topic.name, [...hadTurns]);
  const rest = lines.flatMap(([key, arrivals]) => {
    const concurrency = overridden.get(key) ?? perKey.concurrency;
    return hadTurns.has(key) ? turnsInRange(key, countOf(arrivals), concurrency) : [];
  });
  const second = await storeTurns(send, topic.name, rest, now);
  return new Map([...failures, ...second.failures]);
}
