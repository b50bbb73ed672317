import { NEVER } from '../../../src/core/schedule/schedule.js';
import { type Allowance, assignToTurns } from '../../../src/features/keys/assign.js';
import type { LineHead } from '../../../src/features/keys/line-head.js';
import { dead, due, dueIn, NOW, retryIn } from './outlines.js';

interface Row {
  name: string;
  head: Partial<LineHead>;
  turns?: number;
  concurrency?: number;
  length?: number;
  bytes?: number;
  /** Each turn's assignment, with ids for messages. A `next` of `DELETE` deletes the turn. */
  expected: { messages: string[]; next: number | undefined; waitsForBatch?: boolean }[];
  nextReady?: string;
  needsMoreTurns?: boolean;
}

const DELETE = undefined;
const [A, B, C, D] = ['a', 'b', 'c', 'd'].map((id) => due(id));

function assign(row: Omit<Row, 'name' | 'expected'>, batch?: { size: number; wait: number }) {
  const { turns = 1, concurrency = 1, length = 1, bytes = 1_000_000 } = row;
  const head = { ready: [], running: 0, aside: [], mayHaveMore: false, ...row.head };
  const route = { perKey: { concurrency, ifDead: 'continue' }, batch } as Allowance['route'];
  const allowance = { route, now: NOW, length: batch?.size ?? length, budget: { bytes } };
  return { ...assignToTurns(head, turns, allowance), budget: allowance.budget };
}

function check(row: Row, batch?: { size: number; wait: number }) {
  const { assignments, nextReady, needsMoreTurns } = assign(row, batch);
  expect(
    assignments.map((each) => ({ ...each, messages: each.messages.map(({ id }) => id) })),
  ).toEqual(row.expected);
  expect(nextReady?.id).toBe(row.nextReady);
  expect(needsMoreTurns).toBe(row.needsMoreTurns ?? false);
}

describe('assignToTurns, for a handler of single messages', () => {
  it.each<Row>([
    {
      name: 'the turn of an empty line is deleted',
      head: {},
      expected: [{ messages: [], next: DELETE }],
    },
    {
      name: 'a turn is deleted after it has run the last message',
      head: { ready: [A] },
      expected: [{ messages: ['a'], next: DELETE }],
    },
    {
      name: 'a turn gets `length` messages in order, and is due again at once for the rest',
      head: { ready: [A, B, C] },
      length: 2,
      expected: [{ messages: ['a', 'b'], next: NOW }],
      nextReady: 'c',
    },
    {
      name: 'a turn is not deleted while another message is leased, as its process may have crashed',
      head: { ready: [A], running: 1, until: NOW + 5_000 },
      concurrency: 3,
      expected: [{ messages: ['a'], next: NOW }],
    },
    {
      name: 'a turn is due again at once if the line may have unread messages',
      head: { ready: [A], mayHaveMore: true },
      expected: [{ messages: ['a'], next: NOW }],
    },
    {
      name: 'a turn is due again at once if a blocker follows its messages',
      head: { ready: [A], blocker: dueIn('b', 5_000), until: NOW + 5_000 },
      expected: [{ messages: ['a'], next: NOW }],
    },
    {
      name: 'a turn with nothing to run sleeps until its blocker may be ready',
      head: { blocker: retryIn('a', 5_000), until: NOW + 5_000 },
      expected: [{ messages: [], next: NOW + 5_000 }],
    },
    {
      name: 'a message that has used an attempt may be first, but is not leased behind another',
      head: { ready: [retryIn('a', 0), B, retryIn('c', 0), D] },
      length: 10,
      expected: [{ messages: ['a', 'b'], next: NOW }],
      nextReady: 'c',
    },
    {
      name: 'the message that exceeds the budget of bytes is the last to be assigned',
      head: { ready: [A, B, C] },
      length: 10,
      bytes: 150,
      expected: [{ messages: ['a', 'b'], next: NOW }],
      nextReady: 'c',
    },
    {
      name: 'a turn gets nothing once the budget is spent, and is due again at once',
      head: { ready: [A] },
      bytes: 0,
      expected: [{ messages: [], next: NOW }],
      nextReady: 'a',
    },
    {
      name: 'several turns get messages in order, and one that is left over is deleted',
      head: { ready: [A, B] },
      turns: 3,
      concurrency: 3,
      expected: [
        { messages: ['a'], next: DELETE },
        { messages: ['b'], next: DELETE },
        { messages: [], next: DELETE },
      ],
    },
    {
      name: 'a turn waits for a second if running messages use up the concurrency',
      head: { ready: [A, B], running: 1, until: NOW + 60_000 },
      turns: 2,
      concurrency: 2,
      expected: [
        { messages: ['a'], next: NOW },
        { messages: [], next: NOW + 1_000 },
      ],
      nextReady: 'b',
    },
    {
      name: 'more turns are needed if the concurrency allows a ready message that has no turn',
      head: { ready: [A, B] },
      concurrency: 2,
      expected: [{ messages: ['a'], next: NOW }],
      nextReady: 'b',
      needsMoreTurns: true,
    },
  ])('$name', (row) => check(row));

  it('subtracts the assigned bytes from the budget, and leaves the head unchanged', () => {
    const ready = [A, B, C];
    expect(assign({ head: { ready }, length: 2, bytes: 1_000 }).budget).toEqual({ bytes: 800 });
    expect(ready).toEqual([A, B, C]);
  });
});

describe('assignToTurns, for batches of 3 that wait for a minute', () => {
  // A, B, C and D fell due a second ago.
  const WAIT_END = NOW + 59_000;

  it.each<Row>([
    {
      name: 'a full batch starts at once',
      head: { ready: [A, B, C, D] },
      expected: [{ messages: ['a', 'b', 'c'], next: NOW }],
      nextReady: 'd',
    },
    {
      name: 'a partial batch waits until a minute after its first message fell due',
      head: { ready: [A, dueIn('b', 0)] },
      expected: [{ messages: [], next: WAIT_END, waitsForBatch: true }],
      nextReady: 'a',
    },
    {
      name: 'a partial batch starts at the moment at which its wait ends',
      head: { ready: [dueIn('a', -60_000), B] },
      expected: [{ messages: ['a', 'b'], next: DELETE }],
    },
    {
      name: 'a partial batch starts if runNow has forced any of its messages',
      head: { ready: [A, due('b', { dueAt: NOW + 1, visibleAt: NOW })] },
      expected: [{ messages: ['a', 'b'], next: DELETE }],
    },
    {
      name: 'a filling batch does not wake for an arrival, which wakes the turn by itself',
      head: { ready: [A], blocker: dueIn('b', 5_000), until: NOW + 5_000 },
      expected: [{ messages: [], next: WAIT_END, waitsForBatch: true }],
      nextReady: 'a',
    },
    {
      name: 'a filling batch wakes for a blocker that is already lined',
      head: { ready: [A], blocker: due('b', { visibleAt: NOW + 5_000 }), until: NOW + 5_000 },
      expected: [{ messages: [], next: NOW + 5_000, waitsForBatch: true }],
      nextReady: 'a',
    },
    {
      name: 'a failed batch is retried as it is, without waiting to fill',
      head: { ready: [retryIn('a', 0), retryIn('b', 0)] },
      expected: [{ messages: ['a', 'b'], next: DELETE }],
    },
    {
      name: 'a failed batch waits until all its messages are due again',
      head: { ready: [retryIn('a', 0)], blocker: retryIn('b', 700), until: NOW + 700 },
      expected: [{ messages: [], next: NOW + 700, waitsForBatch: false }],
      nextReady: 'a',
    },
    {
      name: 'a failed batch does not wait for a message that is dead',
      head: { ready: [retryIn('a', 0)], blocker: dead('b'), until: NEVER },
      expected: [{ messages: ['a'], next: NOW }],
    },
    {
      name: 'a second turn waits for the partial batch that the first leaves',
      head: { ready: [A, B, C, D] },
      turns: 2,
      concurrency: 2,
      expected: [
        { messages: ['a', 'b', 'c'], next: NOW },
        { messages: [], next: WAIT_END, waitsForBatch: true },
      ],
      nextReady: 'd',
    },
    {
      name: 'no more turns are needed for a batch that is still filling',
      head: { ready: [A, B, C, D] },
      concurrency: 2,
      expected: [{ messages: ['a', 'b', 'c'], next: NOW }],
      nextReady: 'd',
    },
    {
      name: 'three running messages count as one run',
      head: { ready: [A, B, C], running: 3, until: NOW + 60_000 },
      concurrency: 2,
      expected: [{ messages: ['a', 'b', 'c'], next: NOW }],
    },
    {
      name: 'four running messages count as two runs',
      head: { ready: [A, B, C], running: 4, until: NOW + 60_000 },
      concurrency: 2,
      expected: [{ messages: [], next: NOW + 1_000 }],
      nextReady: 'a',
    },
  ])('$name', (row) => check(row, { size: 3, wait: 60_000 }));
});
