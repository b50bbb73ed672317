import type { Clock } from '../../core/clock.js';
import type { Operations } from '../../producer/operations.js';
import type { Queries } from '../../producer/queries.js';
import { gently, sweepEvery, type Chore } from '../chore.js';
import type { Retention } from '../retention.js';

const PART = 500;

/** For `keepDead`. */
export class SweepDead implements Chore {
  readonly action = 'delete old dead messages';
  readonly sweeps = true;

  constructor(
    private readonly queries: Queries,
    private readonly operations: Operations,
    private readonly clock: Clock,
    private readonly retention: Retention,
  ) {}

  get every(): number {
    return sweepEvery(this.retention.lengths(), 3_600_000);
  }

  async run(signal: AbortSignal): Promise<void> {
    const lengths = this.retention.lengths();
    if (lengths.length === 0) return;
    const now = this.clock.now();
    let below = { at: now - Math.min(...lengths) + 1, id: '' };
    await gently(signal, async () => {
      const deaths = await this.queries.deaths({ below, limit: PART });
      // With no time of its death, nothing says that it is old.
      const old = deaths.filter(
        ({ topic, at }) => at > 0 && now - at >= (this.retention.of(topic) ?? Infinity),
      );
      if (old.length > 0)
        await this.operations.removeAll({ state: 'dead', ids: old.map(({ id }) => id) });
      below = deaths.at(-1) ?? below;
      return deaths.length === PART;
    });
  }
}
