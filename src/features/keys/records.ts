// The internal records of a key: its turns, and the ids of its cells.
import { digestOf, hashOf } from '../../core/unique.js';
import type { Route } from '../../engine/route.js';
import type { Line } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { ownId, ownRecord } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';

/** Every fingerprint is below this number, and so cannot be mistaken for a real due time. */
export const FINGERPRINT_LIMIT = 2 ** 32;

const fingerprints = new WeakMap<Route, number>();

/** A key has one turn for each run that may be under way. They are numbered from 0. */
export function turnIdOf(line: Line, index: number): string {
  return ownId('turn', `${digest(line)}:${index}`);
}

/**
 * Builds a turn that is due at `at`. The id has only a digest of the key, so the payload has the
 * key itself.
 */
export function turnOf(line: Line, index: number, at: number): MessageRecord {
  return ownRecord({
    id: turnIdOf(line, index),
    format: Format.turn,
    topic: line.topic,
    payload: { key: line.key },
    dueAt: at,
    visibleAt: at,
  });
}

export function keyOfTurn({ payload }: MessageRecord): string {
  return String(payload?.key);
}

export function indexOfTurn({ id }: MessageRecord): number {
  return Number(id.slice(id.lastIndexOf(':') + 1));
}

/**
 * Returns a hash of the options that decide how long a turn sleeps. A sleeping turn stores it as
 * its `dueAt`, so that a process can tell whether the turn went to sleep under other options.
 */
export function fingerprintOf(route: Route): number {
  if (!fingerprints.has(route)) {
    const { perKey, batch } = route;
    const options = [perKey.concurrency, perKey.ifDead, batch?.size, batch?.wait];
    // Without a rate, the fingerprint is the one that 0.2.0 computes.
    if (perKey.rate) options.push(perKey.rate.max, perKey.rate.per);
    fingerprints.set(route, hashOf(options.join()));
  }
  return fingerprints.get(route)!;
}

/** Returns the id of the cell that exists while the key is paused. */
export function pauseIdOf(line: Line): string {
  return cellIdsOf(line).pause;
}

/** Returns the ids of the cells that a key may have: its pause, its override and its ledger. */
export function cellIdsOf(line: Line): { pause: string; override: string; rate: string } {
  const name = digest(line);
  return {
    pause: ownId('key-pause', name),
    override: ownId('key-override', name),
    rate: ownId('key-rate', name),
  };
}

function digest({ topic, key }: Line): string {
  return digestOf(`${topic}\0${key}`);
}
