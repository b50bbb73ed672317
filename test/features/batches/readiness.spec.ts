import { readyAt, selectForClaim } from '../../../src/features/batches/readiness.js';
import type { Outline } from '../../../src/storage/extension.js';
import { Format } from '../../../src/storage/formats.js';

const NOW = Date.UTC(2030, 0, 1);
const WAIT = 60_000;

/** A plain message that fell due a second ago. */
function record(id: string, fields: Partial<Outline> = {}): Outline {
  const times = { dueAt: NOW - 1_000, visibleAt: NOW - 1_000 };
  const rest = { topic: 'topic', version: id, attempts: 0, leaseEnd: null, size: 100 };
  return { id, format: Format.plain, ...times, ...rest, ...fields };
}

/** One plain message for each letter. */
const messages = (letters: string) => [...letters].map((id) => record(id));
const dueAt = (id: string, time: number) => record(id, { dueAt: time, visibleAt: time });
const turn = (id: string) => record(id, { format: Format.turn });
const forced = (id: string) => record(id, { dueAt: NOW + 5_000, visibleAt: NOW });

describe('selectForClaim, for batches of 3 that wait for a minute', () => {
  interface Row {
    name: string;
    due: Outline[];
    slots: number;
    count: number;
    unready?: string[];
    skipped?: string[];
  }

  it.each<Row>([
    { name: 'selects nothing if nothing is due', due: [], slots: 2, count: 0 },
    { name: 'selects a full batch at once', due: messages('abc'), slots: 1, count: 3 },
    {
      name: 'leaves a partial batch to fill',
      due: messages('ab'),
      slots: 1,
      count: 0,
      unready: ['a', 'b'],
    },
    {
      name: 'selects the full batches, and leaves the latest messages to fill',
      due: messages('abcdefg'),
      slots: 5,
      count: 6,
      unready: ['g'],
    },
    { name: 'selects one batch for each slot', due: messages('abcdefghi'), slots: 2, count: 6 },
    { name: 'selects nothing without a slot', due: messages('abc'), slots: 0, count: 0 },
    {
      name: 'selects a partial batch at the moment at which its wait ends',
      due: [dueAt('a', NOW - WAIT), record('b')],
      slots: 1,
      count: 2,
    },
    {
      name: 'leaves a partial batch a millisecond before its wait ends',
      due: [dueAt('a', NOW - WAIT + 1), record('b')],
      slots: 1,
      count: 0,
      unready: ['a', 'b'],
    },
    {
      name: 'counts the wait of a partial batch from its own messages, not from a full batch',
      due: [dueAt('a', NOW - WAIT), ...messages('bcd')],
      slots: 2,
      count: 3,
      unready: ['d'],
    },
    {
      name: 'selects a partial batch if runNow has forced one of its messages',
      due: [record('a'), forced('b')],
      slots: 1,
      count: 2,
    },
    {
      name: 'fills batches by priority, so that an early low message is the one that waits',
      due: [
        record('low', { format: Format.low }),
        ...messages('ab'),
        record('high', { format: Format.high }),
      ],
      slots: 2,
      count: 3,
      unready: ['low'],
    },
    {
      name: 'gives each turn and each mark a slot of its own',
      due: [turn('t'), record('m', { format: Format.mark }), ...messages('abc')],
      slots: 2,
      count: 2,
    },
    {
      name: 'does not count a turn towards a batch, and selects it behind one that is filling',
      due: [...messages('ab'), turn('t')],
      slots: 1,
      count: 1,
      unready: ['a', 'b'],
    },
    {
      name: 'selects a turn among the messages of a batch if it has a slot',
      due: [record('a'), turn('t'), ...messages('bc')],
      slots: 2,
      count: 4,
    },
    {
      name: 'skips a turn among the messages of a batch if it has no slot',
      due: [record('a'), turn('t'), ...messages('bc')],
      slots: 1,
      count: 3,
      skipped: ['t'],
    },
    {
      name: 'need not skip a turn that comes after the last batch',
      due: [...messages('abc'), turn('t')],
      slots: 1,
      count: 3,
    },
  ])('$name', ({ due, slots, count, unready = [], skipped = [] }) => {
    const selection = selectForClaim(due, slots, { size: 3, wait: WAIT }, NOW);
    expect({
      count: selection.count,
      unready: selection.unready.map(({ id }) => id),
      skipped: selection.skipped.map(({ id }) => id),
    }).toEqual({ count, unready, skipped });
  });
});

describe('readyAt', () => {
  it.each<{ name: string; batch: Outline[]; wait?: number; expected: number }>([
    { name: 'an empty batch is never ready', batch: [], expected: Infinity },
    {
      name: 'the wait counts from the earliest message, wherever that is in the batch',
      batch: [dueAt('a', NOW - 1_000), dueAt('b', NOW - 9_000), dueAt('c', NOW)],
      expected: NOW + 51_000,
    },
    {
      name: 'a retry does not start the wait again',
      batch: [record('a', { dueAt: NOW - 90_000, visibleAt: NOW })],
      expected: NOW - 30_000,
    },
    {
      name: 'with no wait, a batch is ready when its first message falls due',
      batch: [dueAt('a', NOW - 1_000)],
      wait: 0,
      expected: NOW - 1_000,
    },
    {
      name: 'runNow of any message makes the batch ready at once',
      batch: [record('a'), forced('b')],
      expected: 0,
    },
  ])('$name', ({ batch, wait = WAIT, expected }) => {
    expect(readyAt(batch, wait)).toBe(expected);
  });
});
