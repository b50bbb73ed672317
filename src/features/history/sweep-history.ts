import type { Requests } from '../../requests/requests.js';
import type { HistoryStorage } from '../../storage/history.js';
import { repeatWithPauses, sweepEvery, type PeriodicTask } from '../periodic-task.js';
import type { Retention } from '../retention.js';
import { rowPlaceAt, type Details } from './rows.js';

const ROWS_PER_DELETE = 250;

/** Deletes the history rows that are older than their topic's current `keepHistory`. */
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
    // The history's collection may have been dropped, and recreated by a write without its indexes.
    await requests.send((_, deadline) => history.open(deadline), { onProgress() {} });
    for (const topic of await requests.send((_, deadline) => history.topics(deadline))) {
      if (signal.aborted) return;
      const keptFor = this.retention.of(topic) ?? (await this.lastKeptFor(topic));
      if (!keptFor) continue;
      const span = { topic, from: '', before: rowPlaceAt(requests.clock.now() - keptFor) };
      await repeatWithPauses(signal, async () => {
        const found = await requests.send((_, deadline) =>
          history.prune(span, ROWS_PER_DELETE, deadline),
        );
        return found === ROWS_PER_DELETE;
      });
    }
  }

  /**
   * Returns the `keepHistory` under which the topic's newest row was written. It applies when this
   * process has no setting for the topic, because another process handles it, or none does.
   */
  private async lastKeptFor(topic: string): Promise<number | undefined> {
    const [newest] = await this.requests.send((_, deadline) =>
      this.history.find({ topic, limit: 1 }, deadline),
    );
    return (newest?.details as Partial<Details> | undefined)?.keptFor;
  }
}
