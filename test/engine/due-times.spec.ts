import { DueTimes } from '../../src/engine/wake/due-times.js';

describe('a topic whose claims keep coming back empty', () => {
  function outOfReach() {
    const times = new DueTimes();
    for (let claim = 0; claim < 3; claim++) times.endClaim('a', 0, false, 100);
    return times;
  }
  function dueAfterSurvey(times) {
    times.endSurvey(times.beginSurvey(100), new Map([['a', 50]]), 100);
    return times.due(100);
  }

  it('is put off by the next look', () => {
    expect(dueAfterSurvey(outOfReach())).toEqual([]);
  });

  it('is not, if a wake-up has come for it', () => {
    const times = outOfReach();
    times.note('a', 0);
    expect(dueAfterSurvey(times)).toEqual(['a']);
  });
});
