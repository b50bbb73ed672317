import { memoize } from '../../../src/core/schedule/memoize.js';

it('computes a key once, and forgets the oldest when it is full', () => {
  const computed: string[] = [];
  const lengthOf = memoize(2, (key) => computed.push(key) && key.length);
  expect(['a', 'bb', 'a', 'ccc', 'bb', 'a'].map((key) => lengthOf(key))).toEqual([
    1, 2, 1, 3, 2, 1,
  ]);
  expect(computed).toEqual(['a', 'bb', 'ccc', 'a']);
});
