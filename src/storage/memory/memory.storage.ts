import { once } from 'node:events';
import {
  asAlone,
  DUE_FORMATS,
  Format,
  FORMATS,
  formatsOf,
  leaseEndOf,
  markLeftBy,
  markLeftByRemove,
  MET_FORMATS,
  NEVER,
  PitstopValidationError,
  planPut,
  prioritiesAfter,
  Standing,
  stateOf,
  tagsOf,
  tiesOf,
  toDeath,
  toOutline,
  traceAfterRefresh,
  withinBytes,
  withinQuota,
  type Amendment,
  type BriefRecord,
  type Claim,
  type Death,
  type DeathQuery,
  type Filter,
  type FinerCounts,
  type Freed,
  type HistogramQuery,
  type HistoryStorage,
  type Lease,
  type ListQuery,
  type Mark,
  type MessageRecord,
  type MovedProgress,
  type Outline,
  type PitstopStorage,
  type Position,
  type Put,
  type PutResult,
  type Range,
  type RecordVersion,
  type Settlement,
  type Swap,
  type Taking,
  type TopicCount,
  type WakeUp,
} from '../kit.js';
import { MemoryHistory } from './history.js';
import {
  amended,
  comparePositions,
  compareText,
  Rows,
  toMark,
  toRecord,
  toRow,
  type Row,
} from './rows.js';

const NO_LEASE = { token: null, leaseEnd: null };

/**
 * A backend that keeps its records in memory, for the life of this object. Several apps in one
 * process can share it.
 */
export class MemoryStorage implements PitstopStorage {
  readonly claimsExcept: boolean = true;
  readonly knowsExtendedJournals: boolean = true;
  readonly keepsMarks: boolean = true;
  readonly keepsResults: boolean = true;
  readonly history: HistoryStorage = new MemoryHistory();
  private readonly rows = new Rows();
  private readonly paused = new Set<string>();
  private readonly watchers = new Set<(wakeUp: WakeUp) => void>();

  async open(): Promise<void> {}

  async close(): Promise<void> {}

  async extend(): Promise<void> {}

  async indexTags(): Promise<void> {}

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
        const trace = traceAfterRefresh(old, row);
        this.write({ ...old, payload: row.payload, retry: row.retry, trace });
      }
      if (plan.action === 'replace' && old) {
        const visibleAt = Math.max(row.visibleAt, old.leaseEnd ?? 0);
        this.write({ ...row, visibleAt, token: old.token, leaseEnd: old.leaseEnd });
      }
      return plan;
    });
  }

  async remove(
    ids: readonly string[],
    session?: unknown,
    _deadline?: unknown,
    freed?: Freed,
    now?: number,
  ): Promise<boolean[]> {
    refuseSession(session);
    return ids.map((id) => {
      const row = this.rows.get(id);
      if (!row?.terms?.keepResult || now === undefined) return this.delete(id, freed);
      const record = toRecord(row);
      const mark = markLeftByRemove(record, now);
      if (mark === record) return false;
      this.delete(id, freed);
      if (mark) this.write(toRow(mark));
      return true;
    });
  }

  async claim(claim: Claim): Promise<MessageRecord[]> {
    const { quotas, now, except = [] } = claim;
    const skipped = new Map(except.map(({ id, version }) => [id, version]));
    return quotas
      .filter(({ topic }) => !this.paused.has(topic))
      .flatMap((quota) => {
        const visible = (formats: readonly number[], limit: number) =>
          this.rows.earliest(quota.topic, formats, limit).filter((row) => row.visibleAt <= now);
        const met = claim.met ? MET_FORMATS.flatMap((format) => visible([format], 1)) : [];
        const [first, second] = this.rows.earliest(
          quota.topic,
          DUE_FORMATS,
          met.length > 0 ? 2 : 0,
        );
        const nextDueAt = second?.visibleAt ?? NEVER;
        for (const row of met) {
          claim.met!(row === first && nextDueAt > now ? asAlone(row, nextDueAt) : row);
        }
        const due = prioritiesAfter(met, claim)
          .flatMap((formats) => visible(formats, quota.slots + quota.ahead + skipped.size))
          .filter((row) => !(skipped.has(row.id) && skipped.get(row.id) === row.version));
        return withinBytes(withinQuota(due, quota), claim, (row) => row.payload.length);
      })
      .map((row) => this.lease(row, claim));
  }

  async peek(range: Range): Promise<Outline[]> {
    return this.rows.inRange(range).map((row) => toOutline(row, row.payload.length));
  }

  async mark(
    records: readonly RecordVersion[],
    { from, to, exceptAside, set }: Mark,
  ): Promise<number> {
    const rows = this.unchanged(records)
      .filter((row) => row.visibleAt >= from && row.visibleAt <= to)
      .filter((row) => !(exceptAside && row.standing === Standing.aside));
    for (const row of rows) this.write({ ...row, ...set, terms: termsAfter(row, set) });
    return rows.length;
  }

  async take(records: readonly RecordVersion[], claim: Taking): Promise<MessageRecord[]> {
    const starting = !claim.behind && { standing: Standing.started };
    return this.unchanged(records)
      .filter((row) => row.visibleAt <= claim.now)
      .filter((row) => !(claim.behind && row.standing === Standing.aside))
      .map((row) => this.lease({ ...row, format: Format.lined, ...starting }, claim));
  }

  async swap(id: string, seen: string | null, cell: MessageRecord | null): Promise<boolean> {
    if ((this.rows.get(id)?.version ?? null) !== seen) return false;
    if (cell) this.write(toRow(cell));
    else this.delete(id);
    return true;
  }

  swapMany(swaps: readonly Swap[]): Promise<boolean[]> {
    return Promise.all(swaps.map(({ id, seen, cell }) => this.swap(id, seen, cell)));
  }

  async amend(amendments: readonly Amendment[], session?: unknown): Promise<boolean[]> {
    refuseSession(session);
    return amendments.map((amendment) => {
      const old = this.rows.get(amendment.id);
      const row = isKnown(old) && amended(old, amendment);
      if (row) this.write(row);
      return Boolean(row);
    });
  }

  async deaths({ topic, below, limit }: DeathQuery): Promise<Death[]> {
    type SortKey = Pick<Death, 'at' | 'id'>;
    const compare = (a: SortKey, b: SortKey) => b.at - a.at || compareText(b.id, a.id);
    return this.matching({ topic, state: 'dead' }, 0)
      .flatMap((row) => (row.lastError ? toDeath(row) : []))
      .filter((death) => !below || compare(death, below) > 0)
      .sort(compare)
      .slice(0, limit);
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
    return settlements.map((settlement) => {
      const { version, progress, deadOccurrence, sameVersion, leavesMark } = settlement;
      const row = this.leased(settlement);
      if (!row) return false;
      if (row.version !== version) {
        if (sameVersion) return false;
        this.write({ ...row, ...NO_LEASE, visibleAt: row.dueAt });
        return true;
      }
      if (deadOccurrence && !this.rows.get(deadOccurrence.id)) this.write(toRow(deadOccurrence));
      const kept = leavesMark ? toMark(row, settlement.markPayload) : row;
      if (progress) this.write({ ...kept, ...progress, ...NO_LEASE });
      else this.delete(row.id);
      return true;
    });
  }

  async nextDue(
    topics: readonly string[] = this.rows.topics(DUE_FORMATS),
  ): Promise<Map<string, number>> {
    const due = new Map<string, number>();
    for (const topic of topics) {
      const visibleAt = this.rows.earliest(topic, DUE_FORMATS, 1)[0]?.visibleAt ?? NEVER;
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

  async getMany(ids: readonly string[]): Promise<MessageRecord[]> {
    return this.rows.inRange({ ids }).map(toRecord);
  }

  async topicsWithFormat(format: number): Promise<string[]> {
    return this.rows.topics([format]);
  }

  async getBrief(id: string): Promise<BriefRecord | null> {
    const row = this.rows.get(id);
    if (!row) return null;
    return toRecord({ ...row, payload: new Uint8Array(), journal: undefined, report: undefined });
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
    return [...new Set([...this.rows.topics(), ...this.paused])].map((topic) => {
      const states = { scheduled: 0, running: 0, dead: 0 };
      const rows = this.rows.earliest(topic);
      for (const row of rows) states[stateOf(row, now)]++;
      const overdue = rows.filter((row) => row.visibleAt <= now);
      return {
        topic,
        ...states,
        overdue: overdue.length,
        oldestOverdueAt: overdue[0]?.visibleAt ?? null,
        paused: this.paused.has(topic),
      };
    });
  }

  async countFiner(now: number): Promise<FinerCounts> {
    const topics = this.rows.topics();
    const due = topics.flatMap((topic) =>
      [Format.arrived, Format.lined, Format.turn].map((format) => {
        const rows = this.rows.earliest(topic, [format]);
        return { topic, format, count: rows.filter((row) => row.visibleAt <= now).length };
      }),
    );
    const retrying = topics.map((topic) => {
      const rows = this.matching({ topic, state: 'scheduled', only: 'retrying' }, now);
      return { topic, count: rows.length };
    });
    const isAny = ({ count }: { count: number }) => count > 0;
    return { due: due.filter(isAny), retrying: retrying.filter(isAny) };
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
    if (row.summary?.revision !== seen.summary?.revision) return false;
    const schedule = progress.schedule ?? row.schedule;
    const terms = termsAfter(row, progress);
    this.write({ ...row, ...progress, schedule, terms, ...NO_LEASE });
    return true;
  }

  async revive(filter: Omit<Filter, 'state'>, now: number): Promise<number> {
    const dead = this.matching({ ...filter, state: 'dead' }, now);
    for (const row of dead) this.write({ ...row, visibleAt: now, attempts: 0 });
    return dead.length;
  }

  async removeMany(
    filter: Filter,
    now: number,
    _deadline?: unknown,
    freed?: Freed,
  ): Promise<number> {
    const rows = this.matching(filter, now);
    for (const row of rows) {
      this.delete(row.id, freed);
      const mark = filter.leavesNoMark ? undefined : markLeftBy(row, now);
      if (mark) this.write(toRow(mark));
    }
    return rows.length;
  }

  async setPaused(topic: string, paused: boolean): Promise<void> {
    if (paused) this.paused.add(topic);
    else if (this.paused.delete(topic)) this.wake({ topic });
  }

  /** Returns the row if it still has the lease's token. */
  private leased({ id, token }: Lease): Row | undefined {
    const row = this.rows.get(id);
    return isKnown(row) && row.token === token ? row : undefined;
  }

  /** Returns the rows that still have these versions. */
  private unchanged(records: readonly RecordVersion[]): Row[] {
    return records.flatMap(({ id, version }) => {
      const row = this.rows.get(id);
      return isKnown(row) && row.version === version ? row : [];
    });
  }

  private matching(filter: Filter, now: number): Row[] {
    const { topic, state, key, tag, recurring, only, idPrefix = '' } = filter;
    const ids = filter.ids && new Set(filter.ids);
    return (topic === undefined ? this.rows.topics(formatsOf(filter)) : [topic])
      .flatMap((name) => this.rows.earliest(name, formatsOf(filter)))
      .filter((row) => row.id.startsWith(idPrefix) && (!state || stateOf(row, now) === state))
      .filter((row) => (key === undefined || row.key === key) && (!ids || ids.has(row.id)))
      .filter((row) => tag === undefined || tagsOf(row).includes(tag))
      .filter((row) => recurring === undefined || recurring === (row.schedule !== null))
      .filter((row) => only !== 'overdue' || row.visibleAt <= now)
      .filter((row) => only !== 'retrying' || (row.attempts > 0 && row.lastError !== null));
  }

  private lease(row: Row, claim: Taking): MessageRecord {
    const leaseEnd = leaseEndOf(row.format, claim);
    const lease = { token: claim.token, leaseEnd, visibleAt: leaseEnd, attempts: row.attempts + 1 };
    return toRecord(this.write({ ...row, ...lease }));
  }

  private write(row: Row): Row {
    const { format, token, topic, visibleAt } = row;
    this.rows.set(row);
    if (token === null && DUE_FORMATS.includes(format)) this.wake({ topic, visibleAt });
    return row;
  }

  private delete(id: string, freed?: Freed): boolean {
    const row = this.rows.get(id);
    const ties = row && tiesOf(row);
    if (ties) freed?.(ties);
    return this.rows.delete(id);
  }

  private wake(wakeUp: WakeUp): void {
    for (const wake of this.watchers) wake(wakeUp);
  }
}

/**
 * Returns a row's terms after an update, in which `undefined` keeps them and `null` removes them.
 */
function termsAfter(row: Row, { terms }: Pick<MovedProgress, 'terms'>): Row['terms'] {
  return terms === undefined ? row.terms : (terms ?? undefined);
}

/** Returns whether the row exists and has a format that this release knows. */
function isKnown(row: Row | undefined): row is Row {
  return row !== undefined && FORMATS.includes(row.format);
}

function refuseSession(session: unknown): void {
  if (session === undefined) return;
  throw new PitstopValidationError(
    '`session` needs MongoDB or PostgreSQL: the memory backend has no transactions. Leave it out.',
  );
}
