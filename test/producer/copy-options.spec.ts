import { at, bootFake, DAY, HOUR } from '../support/app.js';

const CALLS = {
  store: (pitstop, options) => pitstop.store({}, options),
  storeMany: (pitstop, options) => pitstop.storeMany([{ message: {}, ...options }]),
};

/** Has the parts of a Moment value that Pitstop uses. Like one, it can be changed. */
class Changeable {
  _isAMomentObject = true;
  constructor(public date: Date) {}
  clone = () => new Changeable(this.date);
  toDate = () => this.date;
}

describe.each(Object.entries(CALLS))('%s', (_, call) => {
  it.each<[string, () => any, (options) => unknown]>([
    ['at', () => ({ at: at(HOUR) }), (options) => options.at.setUTCFullYear(2040)],
    ['a Moment', () => ({ at: new Changeable(at(HOUR)) }), (options) => (options.at.date = at(0))],
    ['in', () => ({ in: { hours: 1 } }), (options) => options.in.hours++],
    [
      'a schedule',
      () => ({ every: { hours: 1 }, start: at(HOUR), end: at(DAY) }),
      ({ every, start, end }) => [every.hours++, start.setUTCHours(5), end.setUTCHours(5)],
    ],
    [
      'retry',
      () => ({ retry: { delays: [{ minutes: 1 }] } }),
      (options) => options.retry.delays[0].minutes++,
    ],
    [
      'window',
      () => ({ window: { from: '09:00', to: '17:00' }, timeZone: 'UTC' }),
      (options) => (options.window.from = '10:00'),
    ],
  ])('takes %s as it was at the call', async (_, make, change) => {
    const { pitstop } = await bootFake();
    await call(pitstop, { id: 'unchanged', ...make() });
    const options = { id: 'changed', ...make() };
    const storing = call(pitstop, options);
    change(options);
    await storing;
    expect(await pitstop.get('changed')).toEqual({
      ...(await pitstop.get('unchanged')),
      id: 'changed',
    });
  });
});
