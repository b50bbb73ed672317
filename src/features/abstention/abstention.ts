import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { declaredIds } from '../../core/message/declared-id.js';
import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Delivery } from '../../engine/delivery.js';
import type { EngineControls, Feature } from '../../engine/feature.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { Requests } from '../../requests/requests.js';
import type { MessageRecord } from '../../storage/record.js';
import type { RecordVersion } from '../../storage/storage.js';

/** For `cron: false`: leaves these topics' declared schedules to other processes, and runs the rest. */
export class Abstention implements Feature {
  private readonly ids: Set<string>;
  private readonly seen = new Map<string, RecordVersion>();

  constructor(
    private readonly engine: EngineControls,
    private readonly requests: Requests,
    private readonly topics: string[],
  ) {
    this.ids = new Set(topics.flatMap(declaredIds));
    if (requests.storage.claimsExcept) return;
    throw new PitstopError(
      'PITSTOP_SETUP',
      `\`cron: false\` on ${show(topics[0])} needs a backend with \`claimsExcept\`, which this one lacks.`,
    );
  }

  /** Or a schedule that nobody else runs would look due, and be claimed for, again and again. */
  async surveyed(found: Map<string, number>, deadline: Deadline): Promise<void> {
    const { storage, clock } = this.requests;
    for (const topic of this.topics.filter((name) => found.has(name))) {
      const first = await storage.list({ topic, limit: 3 }, clock.now(), deadline);
      const [other] = first.filter((record) => !this.leaves(record));
      if (other && other.visibleAt < NEVER) found.set(topic, other.visibleAt);
      else found.delete(topic);
    }
  }

  except(): Iterable<RecordVersion> {
    return this.seen.values();
  }

  /** A version that is new to this process is claimed once. */
  take(claimed: Delivery[]): Delivery[] {
    const left = claimed.filter(({ record }) => this.leaves(record));
    for (const delivery of left) this.engine.settle(delivery, GIVE_BACK);
    return left.length === 0 ? claimed : claimed.filter((delivery) => !left.includes(delivery));
  }

  private leaves({ id, version }: MessageRecord): boolean {
    if (this.ids.has(id)) this.seen.set(id, { id, version });
    return this.ids.has(id);
  }
}
