import { PitstopError } from '../../core/errors.js';
import { FORMAT, type MessageRecord, type Progress } from '../record.js';
import type {
  Claim,
  Filter,
  HistogramQuery,
  Lease,
  ListQuery,
  PitstopStorage,
  Put,
  PutResult,
  Settlement,
  TopicCount,
  Transactions,
  WakeUp,
} from '../storage.js';
import { Claimer } from './claimer.js';
import { MongoConnection, type MongoStorageOptions } from './connection.js';
import { countByTopic, histogram, nextDue } from './counts.js';
import { setAsideFront } from './damage.js';
import { progressUpdate, toRecord } from './document.js';
import { heldLeases, renewLeases, settleLeases } from './leases.js';
import { isPauseMarker, PAUSE_MARKER, type Messages } from './message.schema.js';
import { putRecords } from './put.js';
import { listRecords, toFilter, writeInChunks } from './queries.js';
import { MongoTransactions } from './transactions.js';
import { watchChanges } from './watch.js';

const NOT_A_MARKER = { visibleAt: { $ne: PAUSE_MARKER.visibleAt } };

export class MongoStorage implements PitstopStorage {
  readonly transactions: Transactions = new MongoTransactions(() => this.opened.connection);
  private state?: { connection: MongoConnection; claimer: Claimer };

  constructor(private readonly options: MongoStorageOptions) {}

  async open(): Promise<void> {
    if (this.state) return;
    const connection = await MongoConnection.open(this.options);
    this.state = { connection, claimer: new Claimer(connection.messages) };
  }

  async close(): Promise<void> {
    const { state } = this;
    this.state = undefined;
    await state?.connection.close();
  }

  async now(): Promise<number> {
    return (await this.opened.connection.hello()).localTime.getTime();
  }

  async put(puts: readonly Put[], now: number, session?: unknown): Promise<PutResult[]> {
    return putRecords(this.messages, puts, now, this.opened.connection.accept(session));
  }

  async remove(ids: readonly string[], given?: unknown): Promise<boolean[]> {
    const session = this.opened.connection.accept(given);
    const existed: boolean[] = [];
    // One at a time: a delete of many does not say which it found.
    for (const _id of ids) {
      const { deletedCount } = await this.messages.deleteOne({ _id, ...NOT_A_MARKER }, { session });
      existed.push(deletedCount > 0);
    }
    return existed;
  }

  async claim(claim: Claim): Promise<MessageRecord[]> {
    return this.opened.claimer.claim(claim);
  }

  async renew(leases: readonly Lease[], leaseEnd: number): Promise<boolean[]> {
    return renewLeases(this.messages, leases, leaseEnd);
  }

  async held(leases: readonly Lease[]): Promise<boolean[]> {
    return heldLeases(this.messages, leases);
  }

  async settle(settlements: readonly Settlement[]): Promise<boolean[]> {
    return settleLeases(this.messages, settlements);
  }

  async nextDue(topics?: readonly string[]): Promise<Map<string, number>> {
    // Or they would look leased, and no claim would come to undo them.
    await this.opened.claimer.undoUnconfirmed();
    return nextDue(this.messages, topics);
  }

  async watch(wake: (wakeUp: WakeUp) => void, signal: AbortSignal): Promise<void> {
    return watchChanges(this.opened.connection, wake, signal);
  }

  async get(id: string): Promise<MessageRecord | null> {
    const document = await this.messages.findOne({ _id: id });
    return document && !isPauseMarker(document) ? toRecord(document) : null;
  }

  async list(query: ListQuery, now: number): Promise<MessageRecord[]> {
    return listRecords(this.messages, query, now);
  }

  async count(now: number): Promise<TopicCount[]> {
    return countByTopic(this.messages, now);
  }

  async histogram(query: HistogramQuery, now: number): Promise<number[]> {
    return histogram(this.messages, query, now);
  }

  async move(seen: MessageRecord, progress: Progress): Promise<boolean> {
    const { matchedCount } = await this.messages.updateOne(
      {
        _id: seen.id,
        format: FORMAT,
        version: { $eq: seen.version ?? null },
        // `null` also matches a field that is missing.
        token: { $eq: seen.token as string },
        visibleAt: new Date(seen.visibleAt),
      },
      progressUpdate(progress),
    );
    // A damaged one would never match what was read of it.
    if (matchedCount === 0) await setAsideFront(this.messages, { _id: seen.id });
    return matchedCount > 0;
  }

  async revive(filter: Omit<Filter, 'state'>, now: number): Promise<number> {
    const dead = toFilter({ ...filter, state: 'dead' }, now);
    const update = { $set: { visibleAt: new Date(now), attempts: 0 } };
    return writeInChunks(this.messages, dead, async (chunk) => {
      return (await this.messages.updateMany(chunk, update)).matchedCount;
    });
  }

  async removeMany(filter: Filter, now: number): Promise<number> {
    return writeInChunks(this.messages, toFilter(filter, now), async (chunk) => {
      return (await this.messages.deleteMany(chunk)).deletedCount;
    });
  }

  async setPaused(topic: string, paused: boolean): Promise<void> {
    const { idPrefix, visibleAt } = PAUSE_MARKER;
    const marker = { _id: idPrefix + topic };
    const update = { $set: { format: FORMAT, topic, visibleAt } };
    if (paused) await this.messages.updateOne(marker, update, { upsert: true });
    else await this.messages.deleteOne(marker);
  }

  private get opened() {
    if (this.state) return this.state;
    throw new PitstopError('PITSTOP_CLOSED', 'The MongoDB storage is not open.');
  }

  private get messages(): Messages {
    return this.opened.connection.messages;
  }
}
