import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import type {
  Amendment,
  Death,
  DeathQuery,
  Freed,
  Mark,
  Outline,
  Range,
  Taking,
  Swap,
} from '../extension.js';
import type { FinerCounts } from '../finer-counts.js';
import { FORMAT, FORMATS } from '../formats.js';
import type { HistoryStorage } from '../history.js';
import type { BriefRecord, MessageRecord } from '../record.js';
import type {
  Claim,
  Filter,
  HistogramQuery,
  Lease,
  ListQuery,
  MovedProgress,
  PitstopStorage,
  Put,
  PutResult,
  RecordVersion,
  Settlement,
  TopicCount,
  Transactions,
  WakeUp,
} from '../storage.js';
import { amend, mark, swap } from './extension-writes.js';
import { getMany, swapMany } from './cells.js';
import { Claimer } from './claimer.js';
import { MongoConnection, type MongoStorageOptions } from './connection.js';
import { countByTopic, countFiner, histogram } from './counts.js';
import { makeLeadingDamagedDead } from './damage.js';
import { progressUpdate, sameSummary, toRecord } from './document.js';
import { MongoHistory } from './history.js';
import { heldLeases, renewLeases, settleLeases } from './leases.js';
import { runRepeatable } from './locks.js';
import { isPauseMarker, PAUSE_MARKER, type MessageFilter } from './message.schema.js';
import { Messages } from './messages.js';
import { nextDue } from './next-due.js';
import { peek } from './peek.js';
import { putRecords } from './put.js';
import { listDeaths, listRecords, toFilter, writeInChunks } from './queries.js';
import { removeMatching } from './remove-many.js';
import { removeRecords } from './remove.js';
import { checkRights } from './rights.js';
import { indexTags, MESSAGE_TAGS_INDEX } from './tags.js';
import { MongoTransactions } from './transactions.js';
import { watchChanges } from './watch.js';

/** The MongoDB backend. It keeps all records in one collection, and history in a second one. */
export class MongoStorage implements PitstopStorage {
  readonly transactions: Transactions = new MongoTransactions(() => this.opened.connection);
  readonly claimsExcept: boolean = true;
  readonly knowsExtendedJournals: boolean = true;
  readonly keepsMarks: boolean = true;
  readonly keepsResults: boolean = true;
  readonly history: HistoryStorage = new MongoHistory((deadline, session) =>
    this.messages(deadline, session),
  );
  private state?: { connection: MongoConnection; claimer: Claimer };

  constructor(private readonly options: MongoStorageOptions) {}

  async open(deadline?: Deadline): Promise<void> {
    if (this.state) return;
    const connection = await MongoConnection.open(this.options, deadline);
    this.state = { connection, claimer: new Claimer() };
  }

  async close(): Promise<void> {
    const { state } = this;
    this.state = undefined;
    await state?.connection.close();
  }

  async extend(deadline?: Deadline): Promise<void> {
    await (await this.messages(deadline)).connection.setup.extend(deadline);
  }

  async indexTags(deadline?: Deadline): Promise<void> {
    await indexTags(await this.messages(deadline), MESSAGE_TAGS_INDEX);
  }

  async repair(deadline?: Deadline): Promise<boolean> {
    return (await this.messages(deadline)).connection.setup.repair(deadline);
  }

  async checkRights(keepsHistory: boolean, deadline?: Deadline): Promise<void> {
    await checkRights(await this.messages(deadline), keepsHistory);
  }

  async now(deadline?: Deadline): Promise<number> {
    const { connection } = this.opened;
    await connection.whenOpen(deadline);
    return connection.now(deadline);
  }

  currentSession(): object | undefined {
    return this.opened.connection.currentSession();
  }

  async put(
    puts: readonly Put[],
    now: number,
    session?: unknown,
    deadline?: Deadline,
  ): Promise<PutResult[]> {
    return putRecords(await this.messages(deadline, session), puts, now);
  }

  async remove(
    ids: readonly string[],
    session?: unknown,
    deadline?: Deadline,
    freed?: Freed,
    now?: number,
  ): Promise<boolean[]> {
    return removeRecords(await this.messages(deadline, session), ids, freed, now);
  }

  async claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    return this.opened.claimer.claim(await this.messages(deadline), claim);
  }

  async peek(range: Range, deadline?: Deadline): Promise<Outline[]> {
    return peek(await this.messages(deadline), range);
  }

  async mark(records: readonly RecordVersion[], how: Mark, deadline?: Deadline): Promise<number> {
    return mark(await this.messages(deadline), records, how);
  }

  async take(
    records: readonly RecordVersion[],
    claim: Taking,
    deadline?: Deadline,
  ): Promise<MessageRecord[]> {
    return this.opened.claimer.take(await this.messages(deadline), records, claim);
  }

  async swap(
    id: string,
    seen: string | null,
    cell: MessageRecord | null,
    deadline?: Deadline,
  ): Promise<boolean> {
    return swap(await this.messages(deadline), id, seen, cell);
  }

  async getMany(ids: readonly string[], deadline?: Deadline): Promise<MessageRecord[]> {
    return getMany(await this.messages(deadline), ids);
  }

  async swapMany(swaps: readonly Swap[], deadline?: Deadline): Promise<boolean[]> {
    return swapMany(await this.messages(deadline), swaps);
  }

  async topicsWithFormat(format: number, deadline?: Deadline): Promise<string[]> {
    const stages = [{ $match: { format } }, { $group: { _id: '$topic' } }];
    const groups = await (await this.messages(deadline)).aggregate<{ _id: unknown }>(stages);
    return groups.map(({ _id }) => String(_id));
  }

  async amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<boolean[]> {
    return amend(await this.messages(deadline, session), amendments);
  }

  async deaths(query: DeathQuery, deadline?: Deadline): Promise<Death[]> {
    return listDeaths(await this.messages(deadline), query);
  }

  async renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]> {
    const messages = await this.messages(deadline);
    return runRepeatable(messages, leases, () => renewLeases(messages, leases, leaseEnd));
  }

  async held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]> {
    return heldLeases(await this.messages(deadline), leases);
  }

  async settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]> {
    const messages = await this.messages(deadline);
    return runRepeatable(messages, settlements, () => settleLeases(messages, settlements));
  }

  async nextDue(topics?: readonly string[], deadline?: Deadline): Promise<Map<string, number>> {
    const messages = await this.messages(deadline);
    // Undo failed claims first. Their records would otherwise look leased and not due, so no
    // further claim would be made that could undo them.
    await this.opened.claimer.undoUnconfirmed(messages);
    return nextDue(messages, topics);
  }

  async watch(
    wake: (wakeUp: WakeUp) => void,
    signal: AbortSignal,
    timeout?: number,
  ): Promise<void> {
    return watchChanges((await this.messages(undefined)).connection, wake, signal, timeout);
  }

  async get(id: string, deadline?: Deadline, session?: unknown): Promise<MessageRecord | null> {
    const [document] = await (await this.messages(deadline, session)).find({ _id: id }, {});
    return document && !isPauseMarker(document) ? toRecord(document) : null;
  }

  async getBrief(id: string, deadline?: Deadline, session?: unknown): Promise<BriefRecord | null> {
    const messages = await this.messages(deadline, session);
    const projection = { message: 0, journal: 0, report: 0 };
    const [document] = await messages.find({ _id: id }, { projection });
    return document && !isPauseMarker(document) ? toRecord(document) : null;
  }

  async list(query: ListQuery, now: number, deadline?: Deadline): Promise<MessageRecord[]> {
    return listRecords(await this.messages(deadline), query, now);
  }

  async count(now: number, deadline?: Deadline): Promise<TopicCount[]> {
    return countByTopic(await this.messages(deadline), now);
  }

  async countFiner(now: number, deadline?: Deadline): Promise<FinerCounts> {
    return countFiner(await this.messages(deadline), now);
  }

  async histogram(query: HistogramQuery, now: number, deadline?: Deadline): Promise<number[]> {
    return histogram(await this.messages(deadline), query, now);
  }

  async move(seen: MessageRecord, progress: MovedProgress, deadline?: Deadline): Promise<boolean> {
    const messages = await this.messages(deadline);
    const filter = {
      _id: seen.id,
      format: { $in: [...FORMATS] },
      version: { $eq: seen.version ?? null },
      // `null` also matches a field that is missing.
      token: { $eq: seen.token as string },
      visibleAt: new Date(seen.visibleAt),
      ...sameSummary(seen.summary),
    };
    const update = progressUpdate(progress);
    const { matchedCount } = await messages.write([{ updateOne: { filter, update } }]);
    // A damaged document never matches the values that were read from it, so the caller would retry
    // for ever unless the document is made dead here.
    if (matchedCount === 0) await makeLeadingDamagedDead(messages, { _id: seen.id });
    return matchedCount > 0;
  }

  async revive(filter: Omit<Filter, 'state'>, now: number, deadline?: Deadline): Promise<number> {
    const dead = toFilter({ ...filter, state: 'dead' }, now);
    const update = { $set: { visibleAt: new Date(now), attempts: 0 } };
    const write = (chunk: MessageFilter) => ({ updateMany: { filter: chunk, update } });
    const diedAgain = { 'lastError.at': { $gt: new Date(now) } };
    return writeInChunks(await this.messages(deadline), dead, write, diedAgain);
  }

  async removeMany(
    filter: Filter,
    now: number,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<number> {
    return removeMatching(await this.messages(deadline), filter, now, freed);
  }

  async setPaused(topic: string, paused: boolean, deadline?: Deadline): Promise<void> {
    const { idPrefix, visibleAt } = PAUSE_MARKER;
    const filter = { _id: idPrefix + topic };
    const update = { $set: { format: FORMAT, topic, visibleAt } };
    const messages = await this.messages(deadline);
    await messages.write([
      paused ? { updateOne: { filter, update, upsert: true } } : { deleteOne: { filter } },
    ]);
  }

  private get opened() {
    if (this.state) return this.state;
    throw new PitstopError('PITSTOP_CLOSED', 'The MongoDB storage is not open.');
  }

  private async messages(deadline: Deadline | undefined, session?: unknown): Promise<Messages> {
    const { connection } = this.opened;
    await connection.whenOpen(deadline);
    if (connection.sharded === undefined) await connection.now(deadline);
    return new Messages(connection, deadline, connection.checkSession(session));
  }
}
