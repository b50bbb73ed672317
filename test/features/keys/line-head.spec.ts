import { NEVER } from '../../../src/core/schedule/schedule.js';
import { readLineHead } from '../../../src/features/keys/line-head.js';
import type { Outline } from '../../../src/storage/extension.js';
import { Standing } from '../../../src/storage/record.js';
import { dead, due, dueIn, leasedFor, NOW, retryIn } from './outlines.js';

interface Row {
  name: string;
  line: Outline[];
  concurrency?: number;
  ifDead?: 'continue' | 'hold';
  isTruncated?: boolean;
  /** The id of a message that claims skip. */
  skipped?: string;
  /** The fields of the head that differ from those of an empty line, with ids for messages. */
  expected: object;
}

const EMPTY = { ready: [], running: 0, aside: [], mayHaveMore: false };

function check({ line, concurrency = 1, ifDead = 'continue', expected, ...read }: Row) {
  const head = readLineHead(line, { concurrency, ifDead }, NOW, {
    isTruncated: read.isTruncated ?? false,
    isSkipped: ({ id }) => id === read.skipped,
  });
  expect({
    ...head,
    ready: head.ready.map(({ id }) => id),
    aside: head.aside.map(({ id }) => id),
    blocker: head.blocker?.id,
  }).toEqual({ ...EMPTY, ...expected });
}

describe('readLineHead, with one run at a time', () => {
  it.each<Row>([
    { name: 'an empty line has nothing to run or to wait for', line: [], expected: {} },
    {
      name: 'due messages are ready in the order of the line',
      line: [due('b'), due('a'), due('c')],
      expected: { ready: ['b', 'a', 'c'] },
    },
    {
      name: 'a message is ready at the very moment at which it falls due',
      line: [dueIn('a', 0)],
      expected: { ready: ['a'] },
    },
    {
      name: 'a truncated read of ready messages may have more behind it',
      line: [due('a'), due('b')],
      isTruncated: true,
      expected: { ready: ['a', 'b'], mayHaveMore: true },
    },
    {
      name: 'a truncated read has no more ready messages behind a blocker',
      line: [due('a'), retryIn('b', 5_000)],
      isTruncated: true,
      expected: { ready: ['a'], blocker: 'b', until: NOW + 5_000 },
    },
    {
      name: 'a message blocks the line until its retry, however far away that is',
      line: [retryIn('a', 3_600_000), due('b')],
      expected: { blocker: 'a', until: NOW + 3_600_000 },
    },
    {
      name: 'a snoozed message blocks the line, though it has used no attempt',
      line: [due('a', { standing: Standing.started, visibleAt: NOW + 30_000 }), due('b')],
      expected: { blocker: 'a', until: NOW + 30_000 },
    },
    {
      name: 'a due message that is put off, as by a window, blocks the line',
      line: [due('a', { visibleAt: NOW + 3_600_000 }), due('b')],
      expected: { blocker: 'a', until: NOW + 3_600_000 },
    },
    {
      name: 'a running message blocks the line, which is read again after a second',
      line: [leasedFor('a', 60_000), due('b')],
      expected: { blocker: 'a', until: NOW + 1_000 },
    },
    {
      name: 'the line is read again when the lease ends, if that is within a second',
      line: [leasedFor('a', 300), due('b')],
      expected: { blocker: 'a', until: NOW + 300 },
    },
    {
      name: 'a message whose lease has just ended is ready again',
      line: [leasedFor('a', 0), due('b')],
      expected: { ready: ['a', 'b'] },
    },
    {
      name: 'a message that claims skip blocks the messages behind it for a second',
      line: [due('a'), due('b'), due('c')],
      skipped: 'b',
      expected: { ready: ['a'], blocker: 'b', until: NOW + 1_000 },
    },
    {
      name: 'a message that falls due within ten seconds is waited for',
      line: [dueIn('a', 10_000), due('b')],
      expected: { blocker: 'a', until: NOW + 10_000 },
    },
    {
      name: 'a message that falls due after ten seconds ends the head, and is not waited for',
      line: [due('a'), dueIn('b', 10_001), dueIn('c', 20_000)],
      isTruncated: true,
      expected: { ready: ['a'] },
    },
    {
      name: 'a dead message is set aside, and the line continues',
      line: [dead('a'), due('b')],
      expected: { ready: ['b'], aside: ['a'] },
    },
    {
      name: "under ifDead: 'hold', a dead message blocks only the messages behind it, for good",
      line: [retryIn('a', 0), dead('b'), due('c')],
      ifDead: 'hold',
      expected: { ready: ['a'], blocker: 'b', until: NEVER },
    },
  ])('$name', check);
});

describe('readLineHead, with a concurrency of 3', () => {
  it.each<Row>([
    {
      name: 'running messages are counted, block nothing, and set the time to their first lease end',
      line: [leasedFor('a', 40_000), leasedFor('b', 20_000), due('c')],
      expected: { ready: ['c'], running: 2, until: NOW + 20_000 },
    },
    {
      name: 'a message that waits for a retry is set aside, and the line continues',
      line: [retryIn('a', 5_000), due('b')],
      expected: { ready: ['b'], aside: ['a'] },
    },
    {
      name: 'a message that has used an attempt has started, whatever its standing says',
      line: [due('a', { attempts: 1, visibleAt: NOW + 5_000 }), due('b')],
      expected: { ready: ['b'], aside: ['a'] },
    },
    {
      name: 'a message that is put off before it has started still blocks the line',
      line: [due('a', { visibleAt: NOW + 5_000 }), due('b')],
      expected: { blocker: 'a', until: NOW + 5_000 },
    },
    {
      name: 'the end of a lease sets the time if it comes before the blocker is due',
      line: [leasedFor('a', 2_000), dueIn('b', 5_000)],
      expected: { running: 1, blocker: 'b', until: NOW + 2_000 },
    },
    {
      name: "under ifDead: 'hold', a dead message blocks even the messages before it",
      line: [retryIn('a', 0), dead('b'), due('c')],
      ifDead: 'hold',
      expected: { blocker: 'b', until: NEVER },
    },
  ])('$name', (row) => check({ ...row, concurrency: 3 }));
});
