import { handler } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { ownKinds } from '../limits/support.js';
import { bootFleet, idsOf, recordCalls, loseAnswerOfSwap } from '../support.js';

const memory = backends.find(({ name }) => name === 'memory');

memory?.describe('a message with a key that is all that is due', () => {
  const fleet = () => bootFleet(memory, () => [handler('default', () => {})]);

  it('takes one claim, and is not lined up', async () => {
    const { store, pass, storage } = await fleet();
    await pass();
    const calls = recordCalls(storage, ['claim', 'mark']);
    await store(['a'], { key: 'k' });
    expect(idsOf(await pass())).toEqual(['a']);
    expect(calls.map(({ step }) => step)).toEqual(['claim']);
    expect(await ownKinds(storage)).toEqual([]);
  });

  it('does not wait for a lease if the answer to storing its turn is lost', async () => {
    const { store, tester, storage } = await fleet();
    loseAnswerOfSwap(storage, 'pitstop:turn:');
    await store(['a'], { key: 'k' });
    expect(idsOf(await tester.advance('2s'))).toEqual(['a']);
  });
});
