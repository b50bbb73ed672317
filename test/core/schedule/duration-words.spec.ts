import { parseDuration, toMillis } from '../../../src/core/schedule/duration.js';
import { MINUTE, refusalOf } from './support.js';

describe('a fraction in a duration', () => {
  it.each([
    ['an hour and a quarter', 75],
    ['An Hour And A Quarter', 75],
    ['1h and 1 quarter', 75],
    ['an hour & a quarter', 75],
    ['an hour and a quarter.', 75],
    ['an hour, and a quarter', 75],
    ['an hour and a quarter from now', 75],
    ['an hour and a quarter of an hour', 75],
    ['one and a quarter hours', 75],
    ['1¼ hours', 75],
    ['an hour and three quarters', 105],
    ['one and three-quarter hours', 105],
    ['two hours and a third', 140],
    ['an hour and half', 90],
    ['one-and-a-half hours', 90],
    ['a day and a quarter', 1800],
    ['a day and a quarter and 5 minutes', 1805],
    ['a day and half an hour', 1470],
    ['2 days 3 hours and a quarter', 3075],
    ['a minute and a quarter', 1.25],
    ['three quarters of an hour', 45],
    ['a quarter-hour', 15],
    ['quarter of an hour', 15],
    ['a quarter of a day', 360],
    ['two thirds of an hour', 40],
    ['a tenth of a minute', 0.1],
    ['half of an hour', 30],
    ['a half-hour', 30],
    ['½ an hour', 30],
  ])('%j is %d minutes', (text, minutes) => {
    expect(toMillis(text, 'in')).toBe(minutes * MINUTE);
  });

  it.each([
    ['a quarter', 3, 0],
    ['three quarters', 9, 0],
    ['a year and a quarter', 15, 0],
    ['1 year 2 quarters', 18, 0],
    ['two years and two thirds', 32, 0],
    ['half a year', 6, 0],
    ['a quarter and a day', 3, 1],
    ['2 quarters 1 day', 6, 1],
  ])('%j is %d months and %d days', (text, months, days) => {
    expect(parseDuration(text, 'in')).toEqual({ months, days, ms: 0 });
  });

  it.each([
    ['1 hour 1 quarter', 'a fraction or three months'],
    ['an hour, a quarter', 'a fraction or three months'],
    ['1.5 hours and a quarter', 'a fraction or three months'],
    ['an hour and five quarters', 'a fraction or three months'],
    ['a month and a quarter', 'a fraction of a month'],
    ['two hours a day', 'a rate or a sum'],
    ['3 days a week', 'a rate or a sum'],
    ['6m 1y', 'minutes or months'],
    ['a couple of hours', 'no exact amount'],
    ['biweekly', 'twice in that time'],
    ['3/4 hour', 'Write a fraction as'],
    ['every third day', 'is not a duration'],
    ['a third day', 'is not a duration'],
    ['a quarter past two', 'is not a duration'],
    ['half an hour and a half', 'is not a duration'],
  ])('%j is refused: %s', (text, cause) => {
    expect(refusalOf(() => parseDuration(text, 'every'))).toContain(cause);
  });
});
