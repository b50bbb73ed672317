import type { Deadline } from '../../core/deadline.js';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import type { Warn } from '../../core/warnings.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Ending, Feature } from '../../engine/feature.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Requests } from '../../requests/requests.js';
import { isExtensible } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { keptChanging, MAX_ROUNDS } from '../../storage/rounds.js';
import type { Met } from '../../storage/storage.js';

export function holdIdOf(topic: string): string {
  return `${RESERVED_PREFIX}hold:${topic}`;
}

/** For `holds: 'topic'`. A hold is a cell that each claim of its topic meets, so nobody has to ask. */
export class Holds implements Feature {
  private readonly heldUntil = new Map<string, number>();
  /** Topics whose hold the latest claim found to be over. */
  private readonly over = new Set<string>();

  constructor(
    private readonly requests: Requests,
    private readonly warn: Warn,
  ) {}

  putsOff(topic: string): number | undefined {
    const until = this.heldUntil.get(topic);
    if (until === undefined || until > this.requests.clock.now()) return until;
    return void this.heldUntil.delete(topic);
  }

  met({ format, topic, dueAt }: Met): void {
    if (format !== Format.cell) return;
    if (dueAt > this.requests.clock.now()) this.hold(topic, dueAt);
    else this.over.add(topic);
  }

  follow(): Promise<void> | undefined {
    return this.over.size > 0 ? this.clear() : undefined;
  }

  starts({ record }: Delivery): boolean {
    return this.putsOff(record.topic) === undefined;
  }

  ended({ record }: Delivery, outcome: Outcome | undefined): void {
    if (outcome?.kind === 'snooze' && outcome.holds) this.hold(record.topic, outcome.at);
  }

  beforeSettle(endings: readonly Ending[], deadline: Deadline): Promise<void> | undefined {
    const holds = new Map<string, number>();
    for (const { delivery, outcome } of endings) {
      const { topic } = delivery.record;
      if (outcome.kind === 'snooze' && outcome.holds)
        holds.set(topic, Math.max(holds.get(topic) ?? 0, outcome.at));
    }
    return holds.size > 0 ? this.write(holds, deadline) : undefined;
  }

  private hold(topic: string, until: number): void {
    this.heldUntil.set(topic, Math.max(this.heldUntil.get(topic) ?? 0, until));
  }

  private async write(holds: Map<string, number>, deadline: Deadline): Promise<void> {
    const { storage } = this.requests;
    if (!isExtensible(storage)) {
      return this.warn(
        "`holds: 'topic'` holds back only this process, as this backend lacks the extended format.",
      );
    }
    for (const [topic, until] of holds) {
      const id = holdIdOf(topic);
      for (let round = 0; ; round++) {
        if (round === MAX_ROUNDS) throw keptChanging(id);
        const seen = await storage.get(id, deadline);
        if (seen && seen.dueAt >= until) break;
        if (await storage.swap(id, seen?.version ?? null, cell(id, {}, until, topic), deadline))
          break;
      }
    }
  }

  private async clear(): Promise<void> {
    const { requests } = this;
    const ids = [...this.over].map(holdIdOf);
    this.over.clear();
    await requests
      .send(async (storage, deadline) => {
        for (const { id, version, dueAt } of await storage.peek!({ ids }, deadline)) {
          if (!(dueAt > requests.clock.now())) await storage.swap!(id, version, null, deadline);
        }
      })
      .catch((error) => requests.vitals.report('end a hold', error));
  }
}
