import { DueTimes } from '../../src/engine/wake/due-times.js';

describe('a topic whose claims keep coming back empty', () => {
  function outOfReach() {
    const times = new DueTimes();
    for (let claim = 0; claim < 3; claim++) times.endClaim('a', 0, false, 100);
    return times;
  }
  function dueAfterRefresh(times) {
    times.endRefresh(times.beginRefresh(100), new Map([['a', 50]]), 100);
    return times.due(100);
  }

  it('is delayed by a backoff when its due time is next looked up', () => {
    expect(dueAfterRefresh(outOfReach())).toEqual([]);
  });

  it('is not delayed if a wake-up has come for it', () => {
    const times = outOfReach();
    times.note('a', 0);
    expect(dueAfterRefresh(times)).toEqual(['a']);
  });
});
