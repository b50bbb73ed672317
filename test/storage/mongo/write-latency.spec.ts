import { WriteLatency } from '../../../src/storage/mongo/write-latency.js';

describe('the time that a write gets before it counts as locked', () => {
  it('is under a second for a full batch on a quick server', () => {
    const latency = new WriteLatency();
    latency.addSample(4, 1);
    latency.addSample(90, 1_000);
    expect(latency.timeLimit(400, 500)).toBeLessThan(1_000);
  });

  it('covers a large batch on a busy server, even after a write that changed nothing', () => {
    const latency = new WriteLatency();
    latency.addSample(130, 40);
    latency.setBaseline(10);
    expect(latency.timeLimit(30, 400)).toBeGreaterThan(10 * 130);
  });

  it('stays within seconds however slow a write was, and shrinks when the server recovers', () => {
    const latency = new WriteLatency();
    latency.addSample(20_000, 1);
    latency.setBaseline(5);
    expect(latency.timeLimit(400, 1_000)).toBeLessThan(7_000);
    for (let write = 0; write < 30; write++) latency.addSample(5, 10);
    expect(latency.timeLimit(400, 1_000)).toBeLessThan(1_000);
  });
});
