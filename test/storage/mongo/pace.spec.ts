import { WriteLatency } from '../../../src/storage/mongo/locks.js';

describe('the time that a write gets before it counts as locked', () => {
  it('is under a second for a full batch on a quick server', () => {
    const pace = new WriteLatency();
    pace.note(4, 1);
    pace.note(90, 1_000);
    expect(pace.allow(400, 500)).toBeLessThan(1_000);
  });

  it('covers a large batch on a busy server, even after a write that changed nothing', () => {
    const pace = new WriteLatency();
    pace.note(130, 40);
    pace.set(10);
    expect(pace.allow(30, 400)).toBeGreaterThan(10 * 130);
  });

  it('stays within seconds however slow a write was, and shrinks when the server recovers', () => {
    const pace = new WriteLatency();
    pace.note(20_000, 1);
    pace.set(5);
    expect(pace.allow(400, 1_000)).toBeLessThan(7_000);
    for (let write = 0; write < 30; write++) pace.note(5, 10);
    expect(pace.allow(400, 1_000)).toBeLessThan(1_000);
  });
});
