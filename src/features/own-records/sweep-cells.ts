import type { Requests } from '../../requests/requests.js';
import type { Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { ownId } from '../../storage/own-record.js';
import type { PeriodicTask } from '../periodic-task.js';
import { holdIdOf, type TopicHolds } from '../limits/topic-holds.js';

const EVERY = 10 * 60_000;
/** The first sweep waits this long, so that it does not add to the requests of a boot. */
const FIRST_SWEEP_AFTER = 15_000;
const MOST_CELLS = 5_000;
const LEDGER_PREFIX = ownId('limit', '');

/**
 * Deletes the cells whose `dueAt` has passed, and that therefore have no effect any more: ledgers,
 * topic holds, and the cells that announce the wait of a batch.
 */
export class SweepCells implements PeriodicTask {
  readonly action = 'delete old internal records';
  private startedAt = Infinity;

  constructor(
    private readonly requests: Requests,
    private readonly holds: TopicHolds,
    private readonly namedTopics: () => Iterable<string>,
  ) {}

  get every(): number {
    return this.requests.clock.elapsed() - this.startedAt < FIRST_SWEEP_AFTER ? Infinity : EVERY;
  }

  start(): void {
    this.startedAt = this.requests.clock.elapsed();
  }

  async run(signal: AbortSignal): Promise<void> {
    const { requests, holds } = this;
    const now = requests.clock.now();
    for (const { id, version, dueAt } of await this.readCells()) {
      if (signal.aborted) return;
      if (dueAt > now || (await this.isLedgerInUse(id))) continue;
      await requests.send((storage, deadline) => storage.swap(id, version, null, deadline));
    }
    for (const topic of holds.topics()) holds.forgetIfEnded(topic);
  }

  private async readCells(): Promise<Outline[]> {
    const topics = new Set([...this.namedTopics(), ...this.holds.topics()]);
    const range = { topic: '', formats: [Format.cell], limit: MOST_CELLS };
    return this.requests.send(async (storage, deadline) => {
      // The ledger of a key has the time of its end as its `visibleAt`, and the other cells have 0.
      // A ledger that has only just ended is left to the key's turn.
      const downFrom = Math.max(0, this.requests.clock.now() - EVERY);
      const cells = await storage.peek({ ...range, downFrom }, deadline);
      // Cells are sorted by id, so the `key-pause` cells, which never expire, lie between the
      // `gathering` and the `limit` cells. If they fill the page, read from the other end too.
      if (cells.length === MOST_CELLS) {
        cells.push(...(await storage.peek(range, deadline)));
      }
      // The cell of a hold has the held topic as its `topic`, so the reads above do not find it.
      const ids = [...topics].map(holdIdOf);
      return ids.length > 0 ? [...cells, ...(await storage.peek({ ids }, deadline))] : cells;
    });
  }

  /**
   * Returns whether `id` is the ledger of a topic that still has messages. Such a ledger is kept,
   * because `stats()` reads the topic's limits from it.
   */
  private async isLedgerInUse(id: string): Promise<boolean> {
    if (!id.startsWith(LEDGER_PREFIX)) return false;
    const { clock } = this.requests;
    const query = { topic: id.slice(LEDGER_PREFIX.length), limit: 1 };
    const messages = await this.requests.send((storage, deadline) =>
      storage.list(query, clock.now(), deadline),
    );
    return messages.length > 0;
  }
}
