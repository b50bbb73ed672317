import { groupBy } from '../../core/group.js';
import type { Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { Standing } from '../../storage/record.js';
import type { PutResult } from '../../storage/storage.js';
import type { Send } from './send.js';
import { turnOf } from './records.js';

const AT_ONCE = { earliest: 1_000, latest: 200 };

/**
 * Makes sure that the keys of a topic's due arrivals have their turns, and then lines those messages
 * up, where no claim meets them again. Gives whether it got anywhere.
 */
export async function lineUp(
  send: Send,
  topic: string,
  dueBy: number,
  concurrency: number,
): Promise<boolean> {
  const arrivals = await readArrivals(send, topic, dueBy);
  const mark = async (records: Outline[], set: { format: number } | { standing: number }) =>
    records.length > 0 &&
    (await send((storage, deadline) =>
      storage.mark(records, { from: 0, to: dueBy, set }, deadline),
    )) > 0;

  // One that was set aside must be back in its line before a turn looks there.
  const aside = arrivals.filter(
    ({ standing }) => standing !== Standing.started && standing !== Standing.waiting,
  );
  const returned = await mark(aside, { standing: Standing.waiting });
  // Only an edit by hand takes a key away.
  const mended = await mark(
    arrivals.filter(({ key }) => key === undefined),
    { format: Format.extended },
  );

  const lines = groupBy(
    arrivals.filter((each) => each.key !== undefined && each.standing! <= Standing.waiting),
    ({ key }) => key!,
  );
  const failures = await callTurns(send, topic, lines, concurrency, dueBy);
  const lined = await mark([...lines.values()].flat(), { format: Format.lined });
  if (failures.length > 0 && !lined) throw failures[0];
  return returned || mended || lined;
}

/** The latest too, or what comes now would wait until a flood before it has been lined up. */
async function readArrivals(send: Send, topic: string, dueBy: number): Promise<Outline[]> {
  const peek = (limit: number, downFrom?: number) =>
    send((storage, deadline) =>
      storage.peek({ topic, formats: [Format.arrived], limit, downFrom }, deadline),
    );
  const earliest = (await peek(AT_ONCE.earliest)).filter(({ visibleAt }) => visibleAt <= dueBy);
  if (earliest.length < AT_ONCE.earliest) return earliest;
  const ids = new Set(earliest.map(({ id }) => id));
  return [...earliest, ...(await peek(AT_ONCE.latest, dueBy)).filter(({ id }) => !ids.has(id))];
}

/**
 * Each arrival calls for one more turn, until its key has them all. A line whose turn is refused is
 * taken out of `lines`, and the errors are given.
 */
async function callTurns(
  send: Send,
  topic: string,
  lines: Map<string, Outline[]>,
  concurrency: number,
  now: number,
): Promise<unknown[]> {
  const failures: unknown[] = [];
  const put = async (wanted: { key: string; index: number }[]) => {
    const puts = wanted.map(({ key, index }) => {
      // Just ahead, so that even at one instant it goes before a key that has had a turn.
      const record = turnOf({ topic, key }, index, lines.get(key)![0]!.visibleAt - 1);
      return { record, ifExists: 'replace' as const, fresh: false };
    });
    const results: PutResult[] =
      puts.length > 0
        ? await send((storage, deadline) => storage.put(puts, now, undefined, deadline))
        : [];
    results.forEach((result, at) => {
      if (result.action !== 'fail' && result.action !== 'refuse') return;
      failures.push(
        result.action === 'fail' ? result.error : new Error('Its turn is in a newer format.'),
      );
      lines.delete(wanted[at]!.key);
    });
    return new Set(
      wanted.filter((_, at) => results[at]!.action !== 'insert').map(({ key }) => key),
    );
  };
  const turns = (key: string, from: number, to: number) =>
    Array.from({ length: Math.min(to, concurrency) - from }, (_, n) => ({ key, index: from + n }));

  const hadTurns = await put([...lines].flatMap(([key, { length }]) => turns(key, 0, length)));
  await put(
    [...lines].flatMap(([key, { length }]) =>
      hadTurns.has(key) ? turns(key, length, Infinity) : [],
    ),
  );
  return failures;
}
