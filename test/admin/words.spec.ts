import { parseExactly } from '../../src/admin/api/exact-json.js';
import { cronInWords } from '../../src/admin/page/lib/cron-words.js';
import { ruleInWords } from '../../src/admin/page/lib/rule-words.js';

it.each([
  ['*/45 * * * *', 'At 0 and 45 minutes past the hour'],
  ['*/15 * * * *', 'Every 15 minutes'],
  ['*/45 * * * * *', 'At 0 and 45 seconds past the minute'],
  ['0 */10 * * *', 'At 00:00, 10:00 and 20:00'],
  ['0 0 */10 * *', 'At 00:00, on day 1, 11, 21, and 31 of the month'],
  ['0 0 1 */5 *', 'At 00:00, on day 1 of the month, only in January, June, and November'],
  ['0 0 * * */3', 'At 00:00, only on Sunday, Wednesday, and Saturday'],
  ['@daily', 'At 00:00'],
])('reads the pattern %s as it runs', (cron, words) => {
  expect(cronInWords(cron)).toBe(words);
});

it.each([
  ['America/New_York', '20270111T020000Z', '2027-01-10 at 21:00'],
  ['Asia/Tokyo', '20270110T200000Z', '2027-01-11 at 05:00'],
  ['America/New_York', '20270111T020000', '2027-01-11 at 02:00'],
  ['America/New_York', '20270111', '2027-01-11'],
])('reads the end of a rule in its own zone, %s, with UNTIL=%s', (zone, until, words) => {
  const rule = `DTSTART;TZID=${zone}:20270101T090000\nRRULE:FREQ=DAILY;UNTIL=${until}`;
  expect(ruleInWords(rule)).toBe(`Every day, at 09:00, until ${words}`);
});

it.each([
  ['9007199254740993', 9007199254740993n],
  ['[-9007199254740993, 9007199254740991, 1.5e300]', [-9007199254740993n, 2 ** 53 - 1, 1.5e300]],
  ['{"a\\"9007199254740993":"9007199254740993"}', { 'a"9007199254740993': '9007199254740993' }],
  ['0.9007199254740993123', 0.9007199254740993],
])('reads the JSON %s with no integer rounded', (json, value) => {
  expect(parseExactly(json)).toEqual(value);
});
