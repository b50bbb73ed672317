import { toFailure } from '../../../src/core/failure.js';

const failure = (thrown) => toFailure(thrown, 0);

describe('an error with causes', () => {
  it('shows each of them, in its message and in its stack', () => {
    const refused = new AggregateError([new Error('v6 refused'), new Error('v4 refused')], '');
    const cause = new TypeError('fetch failed', { cause: refused });
    const { message, stack } = failure(new Error('The webhook failed', { cause }));
    expect(message.split('; caused by: ')).toEqual([
      'The webhook failed',
      'fetch failed',
      'AggregateError',
      'v6 refused',
      'v4 refused',
    ]);
    expect(stack.match(/^Caused by: /gm)).toHaveLength(4);
  });

  it.each([
    [new Error('No luck: gone', { cause: new Error('gone') }), 'No luck: gone'],
    [new Error('No luck', { cause: { status: 502 } }), 'No luck; caused by: { status: 502 }'],
    [new Error('No luck', { cause: 'full' }), 'No luck; caused by: full'],
  ])('shows each cause once, whatever its type: %s', (error, message) => {
    expect(failure(error).message).toBe(message);
  });

  it('keeps the root cause after a long message, and stops at a cycle', () => {
    const root = new Error('the root');
    const error = new Error('x'.repeat(50_000), { cause: root });
    root.cause = error;
    const { message, stack } = failure(error);
    expect(message).toMatch(/^x+…; caused by: the root$/);
    expect(stack).toContain('Caused by: Error: the root');
    expect([message.length, stack.length]).toEqual([2_000, 8_000]);
  });
});
