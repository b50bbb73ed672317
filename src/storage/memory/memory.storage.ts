import { once } from 'node:events';
import { PitstopValidationError } from '../../core/errors.js';
import { decodePayload, encodePayload } from '../../core/message/bson.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { FORMATS, type MessageRecord, stateOf } from '../record.js';
import { planPut, withinBytes, withinQuota } from '../rules.js';
import type {
  Claim,
  Filter,
  HistogramQuery,
  Lease,
  ListQuery,
  MovedProgress,
  PitstopStorage,
  Position,
  Put,
  PutResult,
  Settlement,
  TopicCount,
  WakeUp,
} from '../storage.js';
import { comparePositions, compareText, TopicIndex } from './topic-index.js';

/** The payload is kept as bytes, so that it is read back as from a database: as a copy. */
type Row = Omit<MessageRecord, 'payload'> & { payload: Uint8Array };

const NO_LEASE = { token: null, leaseEnd: null };

/** Holds messages for the life of this object. Several apps in one process can share it. */
export class MemoryStorage implements PitstopStorage {
  readonly claimsExcept: boolean = true;
  private readonly rows = new Map<string, Row>();
  private readonly index = new TopicIndex<Row>();
  private readonly paused = new Set<string>();
  private readonly watchers = new Set<(wakeUp: WakeUp) => void>();

  async open(): Promise<void> {}

  async close(): Promise<void> {}

  async extend(): Promise<void> {}

  async now(): Promise<number> {
    return Date.now();
  }

  async put(puts: readonly Put[], now: number, session?: unknown): Promise<PutResult[]> {
    refuseSession(session);
    return puts.map((put) => {
      const row = toRow(put.record);
      const old = this.rows.get(row.id);
      const plan = planPut(put, old, now);
      if (plan.action === 'insert') this.write(row);
      if (plan.action === 'refresh' && old) {
        this.write({ ...old, payload: row.payload, retry: row.retry });
      }
      if (plan.action === 'replace' && old) {
        const visibleAt = Math.max(row.visibleAt, old.leaseEnd ?? 0);
        this.write({ ...row, visibleAt, token: old.token, leaseEnd: old.leaseEnd });
      }
      return plan;
    });
  }

  async remove(ids: readonly string[], session?: unknown): Promise<boolean[]> {
    refuseSession(session);
    return ids.map((id) => this.delete(id));
  }

  async claim(claim: Claim): Promise<MessageRecord[]> {
    const { quotas, token, now, leaseEnd, except = [] } = claim;
    const left = new Map(except.map(({ id, version }) => [id, version]));
    return quotas
      .filter(({ topic }) => !this.paused.has(topic))
      .flatMap((quota) => {
        const earliest = this.index.of(quota.topic).slice(0, quota.slots + quota.ahead + left.size);
        const due = earliest.filter(
          (row) => row.visibleAt <= now && !(left.has(row.id) && left.get(row.id) === row.version),
        );
        return withinBytes(withinQuota(due, quota), claim, (row) => row.payload.length);
      })
      .map((row) => ({ ...row, token, leaseEnd, visibleAt: leaseEnd, attempts: row.attempts + 1 }))
      .map((row) => toRecord(this.write(row)));
  }

  async renew(leases: readonly Lease[], leaseEnd: number): Promise<boolean[]> {
    return leases.map((lease) => {
      const row = this.leased(lease);
      if (!row) return false;
      const visibleAt = Math.max(row.visibleAt, leaseEnd);
      this.write({ ...row, visibleAt, leaseEnd: Math.max(row.leaseEnd ?? 0, leaseEnd) });
      return true;
    });
  }

  async held(leases: readonly Lease[]): Promise<boolean[]> {
    return leases.map((lease) => this.leased(lease) !== undefined);
  }

  async settle(settlements: readonly Settlement[]): Promise<boolean[]> {
    return settlements.map(({ progress, deadOccurrence, sameVersion, ...lease }) => {
      const row = this.leased(lease);
      if (!row) return false;
      if (row.version !== lease.version) {
        if (sameVersion) return false;
        this.write({ ...row, ...NO_LEASE, visibleAt: row.dueAt });
        return true;
      }
      if (deadOccurrence && !this.rows.has(deadOccurrence.id)) this.write(toRow(deadOccurrence));
      if (progress) this.write({ ...row, ...progress, ...NO_LEASE });
      else this.delete(row.id);
      return true;
    });
  }

  async nextDue(topics: readonly string[] = this.index.topics()): Promise<Map<string, number>> {
    const due = new Map<string, number>();
    for (const topic of topics) {
      const visibleAt = this.index.of(topic)[0]?.visibleAt ?? NEVER;
      if (visibleAt < NEVER && !this.paused.has(topic)) due.set(topic, visibleAt);
    }
    return due;
  }

  async watch(wake: (wakeUp: WakeUp) => void, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return;
    const aborted = once(signal, 'abort');
    this.watchers.add(wake);
    wake({});
    await aborted;
    this.watchers.delete(wake);
  }

  async get(id: string): Promise<MessageRecord | null> {
    const row = this.rows.get(id);
    return row ? toRecord(row) : null;
  }

  async list({ after, limit, ...filter }: ListQuery, now: number): Promise<MessageRecord[]> {
    const compare = (a: Position, b: Position) =>
      filter.idPrefix === undefined
        ? compareText(a.topic, b.topic) || comparePositions(a, b)
        : compareText(a.id, b.id);
    return this.matching(filter, now)
      .filter((row) => !after || compare(row, after) > 0)
      .sort(compare)
      .slice(0, limit)
      .map(toRecord);
  }

  async count(now: number): Promise<TopicCount[]> {
    return [...new Set([...this.index.topics(), ...this.paused])].map((topic) => {
      const states = { scheduled: 0, running: 0, dead: 0 };
      for (const row of this.index.of(topic)) states[stateOf(row, now)]++;
      const overdue = this.index.of(topic).filter((row) => row.visibleAt <= now);
      return {
        topic,
        ...states,
        overdue: overdue.length,
        oldestOverdueAt: overdue[0]?.visibleAt ?? null,
        paused: this.paused.has(topic),
      };
    });
  }

  async histogram({ topic, from, step, steps }: HistogramQuery, now: number): Promise<number[]> {
    const counts = new Array<number>(steps).fill(0);
    for (const row of this.matching({ topic, state: 'scheduled' }, now)) {
      const index = Math.floor((row.visibleAt - from) / step);
      if (index >= 0 && index < steps) counts[index]!++;
    }
    return counts;
  }

  async move(seen: MessageRecord, progress: MovedProgress): Promise<boolean> {
    const row = this.rows.get(seen.id);
    if (!isKnown(row) || row.version !== seen.version) return false;
    if (row.token !== seen.token || row.visibleAt !== seen.visibleAt) return false;
    this.write({ ...row, ...progress, schedule: progress.schedule ?? row.schedule, ...NO_LEASE });
    return true;
  }

  async revive(filter: Omit<Filter, 'state'>, now: number): Promise<number> {
    const dead = this.matching({ ...filter, state: 'dead' }, now);
    for (const row of dead) this.write({ ...row, visibleAt: now, attempts: 0 });
    return dead.length;
  }

  async removeMany(filter: Filter, now: number): Promise<number> {
    return this.matching(filter, now).filter((row) => this.delete(row.id)).length;
  }

  async setPaused(topic: string, paused: boolean): Promise<void> {
    if (paused) this.paused.add(topic);
    else if (this.paused.delete(topic)) this.wake({ topic });
  }

  private leased({ id, token }: Lease): Row | undefined {
    const row = this.rows.get(id);
    return isKnown(row) && row.token === token ? row : undefined;
  }

  private matching({ topic, state, idPrefix = '' }: Filter, now: number): Row[] {
    return (topic === undefined ? this.index.topics() : [topic])
      .flatMap((name) => this.index.of(name))
      .filter((row) => row.id.startsWith(idPrefix) && (!state || stateOf(row, now) === state));
  }

  private write(row: Row): Row {
    this.delete(row.id);
    this.rows.set(row.id, row);
    if (!FORMATS.includes(row.format)) return row;
    this.index.add(row);
    if (row.token === null) this.wake({ topic: row.topic, visibleAt: row.visibleAt });
    return row;
  }

  private delete(id: string): boolean {
    const row = this.rows.get(id);
    if (isKnown(row)) this.index.delete(row);
    return this.rows.delete(id);
  }

  private wake(wakeUp: WakeUp): void {
    for (const wake of this.watchers) wake(wakeUp);
  }
}

function isKnown(row: Row | undefined): row is Row {
  return row !== undefined && FORMATS.includes(row.format);
}

function toRow(record: MessageRecord): Row {
  return copy(record, record.payload ? encodePayload(record.payload) : new Uint8Array());
}

function toRecord(row: Row): MessageRecord {
  return copy(row, decodePayload(row.payload));
}

function copy<P>(from: Omit<MessageRecord, 'payload'>, payload: P) {
  const json = <T>(value: T) => (value === null ? value : (JSON.parse(JSON.stringify(value)) as T));
  const { schedule, retry, lastError } = from;
  return {
    ...from,
    payload,
    schedule: json(schedule),
    retry: json(retry),
    lastError: json(lastError),
  };
}

function refuseSession(session: unknown): void {
  if (session === undefined) return;
  throw new PitstopValidationError(
    '`session` needs MongoDB or PostgreSQL: the memory backend has no transactions. Leave it out.',
  );
}
