import { fold, groupByError, memberTestOf } from '../../src/admin/api/error-groups.js';
import { times } from '../support/app.js';
import { status, userOf } from './trouble.js';

it.each([
  ['User 64f1c2ab9e7d4a0012ab34cd not found', 'User # not found'],
  ['No row "3f2b8c1e-aaaa-bbbb-cccc-ddddeeeeffff".', 'No row "#".'],
  ['connect ETIMEDOUT 10.0.0.7:5432', 'connect ETIMEDOUT #'],
  ['Bounced: a.b+c@example.com, 1,200.50 owed', 'Bounced: #, # owed'],
  ['Message own-id is locked', 'Message # is locked'],
  ['Order 504 failed after 450 ms', 'Order # failed after # ms'],
  ['Order 7: HTTP 429', 'Order #: HTTP 429'],
  ['HTTP/1.1 502 from 10.0.0.7', 'HTTP/# 502 from #'],
  ['E11000 duplicate key 17', 'E11000 duplicate key #'],
  ['{"statusCode":422,"order":422}', '{"statusCode":422,"order":#}'],
])('replaces the variable parts of the error %j', (message, folded) => {
  expect(fold({ id: 'own-id', message })).toBe(folded);
});

it.each([
  status(504),
  '503 Service Unavailable',
  'Response code 429 (Too Many Requests)',
  'The server responded with 500',
  'Upstream failed (502)',
  'SQLSTATE 23505',
  'Process ended with exit code 137',
])('keeps the code in %j', (message) => {
  expect(fold({ id: 'own-id', message })).toBe(message);
});

it('tells long errors apart by their root cause', () => {
  const foldOf = (cause) => fold({ id: 'a', message: `${'long '.repeat(300)}caused by: ${cause}` });
  expect(foldOf('timeout')).not.toBe(foldOf('refused'));
});

const repeat = (count, error) => times(count, () => error);

it.each([
  [
    'names',
    [...times(220, (n) => `User ${userOf(n)} not found`), ...repeat(600, 'Timed out')],
    { 'Timed out': 600, 'User # not found': 220 },
  ],
  [
    'full names and numbers',
    [...times(90, (n) => `No mailbox for ${userOf(n)} ${userOf(n * 7)}`), 'No mailbox for 7'],
    { 'No mailbox for #': 91 },
  ],
  [
    'names beside codes',
    times(90, (n) => `${userOf(n)}: ${status(n < 50 ? 504 : 401)}`),
    { [`#: ${status(504)}`]: 50, [`#: ${status(401)}`]: 40 },
  ],
  [
    'a few causes',
    [...repeat(3, 'Card declined'), ...repeat(2, 'Card expired')],
    { 'Card declined': 3, 'Card expired': 2 },
  ],
])('groups errors with %s, and finds each group again by its id', (_, errors, expected) => {
  const deaths = errors.map((message, n) => ({ id: `m${n}`, message, at: n }));
  const groups = groupByError(deaths);

  expect(groups.map(({ error, members }) => [error, members.length])).toEqual(
    Object.entries(expected),
  );
  for (const { id, members } of groups) {
    expect(new Set(deaths.filter(memberTestOf(id)))).toEqual(new Set(members));
  }
});

it.each([
  ['many codes', times(30, (n) => status(400 + n)), 30],
  [
    'one large cause',
    [...times(30, (n) => `Refused: ${userOf(n)}`), ...repeat(99, 'Refused: quota')],
    31,
  ],
])('does not merge %s', (_, errors, count) => {
  expect(groupByError(errors.map((message) => ({ id: 'm', message })))).toHaveLength(count);
});
