import type { Routes } from '../../engine/route.js';
import type { Operations } from '../../producer/operations.js';
import type { Queries } from '../../producer/queries.js';
import type { Requests } from '../../requests/requests.js';
import type { Outline } from '../../storage/extension.js';
import { Standing } from '../../storage/record.js';
import { repeatWithPauses, sweepEvery, type PeriodicTask } from '../periodic-task.js';
import type { Retention } from '../retention.js';

const PAGE_SIZE = 500;

/** Implements `keepDead`: deletes the messages that have been dead for longer than that. */
export class SweepDead implements PeriodicTask {
  readonly action = 'delete old dead messages';
  readonly sweeps = true;

  constructor(
    private readonly queries: Queries,
    private readonly operations: Operations,
    private readonly requests: Requests,
    private readonly routes: Routes,
    private readonly retention: Retention,
  ) {}

  get every(): number {
    return sweepEvery(this.retention.lengths(), 3_600_000);
  }

  async run(signal: AbortSignal): Promise<void> {
    const lengths = this.retention.lengths();
    if (lengths.length === 0) return;
    const now = this.requests.clock.now();
    let below = { at: now - Math.min(...lengths) + 1, id: '' };
    await repeatWithPauses(signal, async () => {
      const deaths = await this.queries.deaths({ below, limit: PAGE_SIZE });
      // A message with no recorded time of death is kept, because its age is unknown.
      const old = deaths.filter(
        ({ topic, at }) => at > 0 && now - at >= (this.retention.of(topic) ?? Infinity),
      );
      if (old.length > 0) await this.remove(old.map(({ id }) => id));
      below = deaths.at(-1) ?? below;
      return deaths.length === PAGE_SIZE;
    });
  }

  private async remove(old: string[]): Promise<void> {
    const dead = await this.requests.send((storage, deadline) =>
      storage.peek({ ids: old }, deadline),
    );
    const ids = dead.filter((message) => !this.blocksKey(message)).map(({ id }) => id);
    if (ids.length > 0) await this.operations.removeAll({ state: 'dead', ids });
  }

  /**
   * Whether a dead message blocks its key. Deleting it would let the key's next message run, and
   * `ifDead: 'hold'` leaves that decision to an operator.
   */
  private blocksKey({ topic, key, standing }: Outline): boolean {
    if (key === undefined || standing === Standing.aside) return false;
    // If this process has no handler for the topic, `ifDead` is unknown, so assume that a dead
    // message that is still in its line blocks it.
    return this.routes.get(topic)?.perKey.ifDead !== 'continue';
  }
}
