import { runHooksBefore } from '../../src/engine/settle/commit-hooks.js';

it('runs the hooks in their order, whichever topic comes first in a batch', async () => {
  const calls = [];
  const hook = (name) => ({ before: (endings) => void calls.push([name, endings.length]) });
  const [first, second] = [hook('first'), hook('second')];
  const endingWith = (...commitHooks): any => ({ delivery: { pipeline: { commitHooks } } });
  await runHooksBefore([endingWith(undefined, second), endingWith(first, second)], {});
  expect(calls).toEqual([
    ['first', 1],
    ['second', 2],
  ]);
});
