import type { Requests } from '../../requests/requests.js';
import type { HistoryStorage } from '../../storage/history.js';
import { repeatWithPauses, sweepEvery, type PeriodicTask } from '../periodic-task.js';
import type { Retention } from '../retention.js';
import { rowPlaceAt, type Details } from './rows.js';

const PART = 250;

/** Deletes the rows that are older than their topic's `keepHistory`, as that now is. */
export class SweepHistory implements PeriodicTask {
  readonly action = 'delete old history';
  readonly sweeps = true;

  constructor(
    private readonly requests: Requests,
    private readonly history: HistoryStorage,
    private readonly retention: Retention,
  ) {}

  get every(): number {
    return sweepEvery(this.retention.lengths(), 60_000);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { requests, history } = this;
    // It may have been dropped, and then be back with no indexes.
    await requests.send((_, deadline) => history.open(deadline), { onProgress() {} });
    for (const topic of await requests.send((_, deadline) => history.topics(deadline))) {
      if (signal.aborted) return;
      const keptFor = this.retention.of(topic) ?? (await this.lastKeptFor(topic));
      if (!keptFor) continue;
      const span = { topic, from: '', before: rowPlaceAt(requests.clock.now() - keptFor) };
      await repeatWithPauses(
        signal,
        async () =>
          PART === (await requests.send((_, deadline) => history.prune(span, PART, deadline))),
      );
    }
  }

  /** For a topic that is another process's, or nobody's any more. */
  private async lastKeptFor(topic: string): Promise<number | undefined> {
    const [newest] = await this.requests.send((_, deadline) =>
      this.history.find({ topic, limit: 1 }, deadline),
    );
    return (newest?.details as Partial<Details> | undefined)?.keptFor;
  }
}
