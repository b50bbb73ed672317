import { NEVER } from '../../../src/core/schedule/schedule.js';
import type { Delivery } from '../../../src/engine/delivery.js';
import type { Route } from '../../../src/engine/route.js';
import { fingerprintOf } from '../../../src/features/keys/records.js';
import { afterLock, type NextRead, outcomeOfTurn } from '../../../src/features/keys/turn.js';
import { NOW } from './outlines.js';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const route = { perKey: { concurrency: 1, ifDead: 'continue' } } as Route;

/** A leased turn that has been blocked for `blockedFor` ms, or has not been blocked. */
function turn(blockedFor?: number): Delivery {
  const firstTriedAt = blockedFor === undefined ? null : NOW - blockedFor;
  return { record: { firstTriedAt }, pipeline: { route } } as Delivery;
}

describe('outcomeOfTurn', () => {
  const QUEUED = { attempts: 0, firstTriedAt: null, remaining: null, lastError: null };
  const ASLEEP = { ...QUEUED, dueAt: fingerprintOf(route), firstTriedAt: NOW };

  it.each<{ name: string; next: NextRead; blockedFor?: number; progress: object | null }>([
    { name: 'deletes a turn that has no next time', next: { at: undefined }, progress: null },
    {
      name: 'queues a turn that is due now',
      next: { at: NOW },
      progress: { ...QUEUED, dueAt: NOW, visibleAt: NOW },
    },
    {
      name: 'queues a turn at a time in the past, so that it goes before later records',
      next: { at: NOW - 500 },
      progress: { ...QUEUED, dueAt: NOW - 500, visibleAt: NOW - 500 },
    },
    {
      name: 'forgets that a turn was blocked once it is queued',
      next: { at: NOW },
      blockedFor: HOUR,
      progress: { ...QUEUED, dueAt: NOW, visibleAt: NOW },
    },
    {
      name: 'stores the fingerprint of the options, and the time, when a turn begins to sleep',
      next: { at: NOW + 1 },
      progress: { ...ASLEEP, visibleAt: NOW + 1 },
    },
    {
      name: 'lets a newly blocked turn sleep for a minute at most',
      next: { at: NEVER },
      progress: { ...ASLEEP, visibleAt: NOW + MINUTE },
    },
    {
      name: 'lets a turn sleep for as long as it has been blocked',
      next: { at: NEVER },
      blockedFor: 10 * MINUTE,
      progress: { ...ASLEEP, visibleAt: NOW + 10 * MINUTE, firstTriedAt: NOW - 10 * MINUTE },
    },
    {
      name: 'never lets a turn sleep for more than an hour',
      next: { at: NEVER },
      blockedFor: 5 * HOUR,
      progress: { ...ASLEEP, visibleAt: NOW + HOUR, firstTriedAt: NOW - 5 * HOUR },
    },
    {
      name: 'wakes a long-blocked turn at its next time, if that comes first',
      next: { at: NOW + 5_000 },
      blockedFor: 5 * HOUR,
      progress: { ...ASLEEP, visibleAt: NOW + 5_000, firstTriedAt: NOW - 5 * HOUR },
    },
    {
      name: 'stores one attempt on a turn that waits for a retry, so that it is not claimed ahead',
      next: { at: NOW + 5_000, isForRetry: true },
      progress: { ...ASLEEP, visibleAt: NOW + 5_000, attempts: 1 },
    },
    {
      name: 'stores how many messages a filling batch lacks',
      next: { at: NOW + 5_000, missing: 7 },
      progress: { ...ASLEEP, visibleAt: NOW + 5_000, remaining: 7 },
    },
  ])('$name', ({ next, blockedFor, progress }) => {
    expect(outcomeOfTurn(turn(blockedFor), next, NOW)).toEqual({ kind: 'set', progress });
  });
});

describe('afterLock', () => {
  it.each<{ name: string; blockedFor?: number; wait: number }>([
    { name: 'waits 250 ms if the turn has not been blocked', wait: 250 },
    { name: 'waits at least 250 ms', blockedFor: 249, wait: 250 },
    { name: 'waits for as long as the turn has been blocked', blockedFor: 900, wait: 900 },
    { name: 'waits at most two seconds', blockedFor: 2_001, wait: 2_000 },
    { name: 'waits 250 ms if a clock ahead of this one blocked it', blockedFor: -5_000, wait: 250 },
  ])('$name', ({ blockedFor, wait }) => {
    expect(afterLock(turn(blockedFor), NOW)).toBe(NOW + wait);
  });
});
