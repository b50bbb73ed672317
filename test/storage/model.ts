import type { MessageRecord, Progress } from '../../src/storage/record.js';
import type { Claim, Filter, Lease, Put, Settlement } from '../../src/storage/storage.js';

const NEVER = Date.parse('9999-12-31T00:00:00Z');

/**
 * The contract in its plainest form, one record at a time. It uses none of the backends' code, not
 * even `planPut`, so that a fault in what they share shows too.
 */
export class Model {
  readonly records = new Map<string, MessageRecord>();
  private readonly paused = new Set<string>();

  put({ record, ifExists }: Put, now: number) {
    const old = this.records.get(record.id);
    if (!old) {
      this.records.set(record.id, { ...record });
      return { action: 'insert', dueAt: record.dueAt };
    }
    if (old.format !== 1 || old.topic !== record.topic) {
      return { action: 'refuse', topic: old.topic, format: old.format };
    }
    if (state(old, now) !== 'dead') {
      const runsOnce = state(old, now) === 'running' && old.attempts > 0 && !old.schedule;
      if (ifExists === 'keep' && !runsOnce) return { action: 'keep', dueAt: old.dueAt };
      if (old.schedule && old.schedule.missed === record.schedule?.missed) {
        Object.assign(old, { payload: record.payload, retry: record.retry });
        return { action: 'refresh', dueAt: old.dueAt };
      }
    }
    const visibleAt = Math.max(record.visibleAt, old.leaseEnd ?? 0);
    Object.assign(old, { ...record, visibleAt, token: old.token, leaseEnd: old.leaseEnd });
    return { action: 'replace', dueAt: record.dueAt };
  }

  /**
   * Returns the records that a claim could lease, in order. The contract does not say which of two
   * records with the same time comes first.
   */
  claimable(topic: string, now: number) {
    if (this.paused.has(topic)) return [];
    return this.list({ topic }, now).filter(({ visibleAt }) => visibleAt <= now);
  }

  lease(record: MessageRecord, { token, leaseEnd }: Claim) {
    const attempts = record.attempts + 1;
    return { ...Object.assign(record, { token, leaseEnd, visibleAt: leaseEnd, attempts }) };
  }

  held({ id, token }: Lease) {
    const record = this.records.get(id);
    return record?.token === token ? record : undefined;
  }

  renew(lease: Lease, leaseEnd: number) {
    const record = this.held(lease);
    if (!record) return false;
    record.leaseEnd = Math.max(record.leaseEnd!, leaseEnd);
    record.visibleAt = Math.max(record.visibleAt, leaseEnd);
    return true;
  }

  settle({ progress, deadOccurrence, ...lease }: Settlement) {
    const record = this.held(lease);
    if (!record) return false;
    Object.assign(record, { token: null, leaseEnd: null, visibleAt: record.dueAt });
    if (record.version !== lease.version) return true;

    if (deadOccurrence && !this.records.has(deadOccurrence.id)) {
      this.records.set(deadOccurrence.id, { ...deadOccurrence });
    }
    if (progress) Object.assign(record, progress);
    else this.records.delete(record.id);
    return true;
  }

  move(seen: MessageRecord, progress: Progress) {
    const record = this.records.get(seen.id);
    const unchanged = (['version', 'token', 'visibleAt'] as const).every(
      (field) => record?.[field] === seen[field],
    );
    if (!unchanged || record?.format !== 1) return false;
    Object.assign(record, progress, { token: null, leaseEnd: null });
    return true;
  }

  revive(filter: Filter, now: number) {
    const dead = this.list({ ...filter, state: 'dead' }, now);
    return dead.map((record) => Object.assign(record, { visibleAt: now, attempts: 0 })).length;
  }

  removeMany(filter: Filter, now: number) {
    return this.list(filter, now).map(({ id }) => this.records.delete(id)).length;
  }

  setPaused(topic: string, paused: boolean) {
    this.paused[paused ? 'add' : 'delete'](topic);
  }

  list(filter: Filter, now: number) {
    const key = ({ topic, visibleAt, id }: MessageRecord) =>
      filter.idPrefix ? id : `${topic} ${String(visibleAt).padStart(16, '0')} ${id}`;
    return [...this.records.values()]
      .filter(({ format, id }) => format === 1 && id.startsWith(filter.idPrefix ?? ''))
      .filter((record) => !filter.topic || record.topic === filter.topic)
      .filter((record) => !filter.state || state(record, now) === filter.state)
      .sort((a, b) => (key(a) < key(b) ? -1 : 1));
  }

  nextDue() {
    const latestFirst = this.list({}, 0).reverse();
    return Object.fromEntries(
      latestFirst
        .filter(({ topic, visibleAt }) => visibleAt < NEVER && !this.paused.has(topic))
        .map(({ topic, visibleAt }) => [topic, visibleAt]),
    );
  }

  count(now: number) {
    const topics = new Set([...this.list({}, now).map(({ topic }) => topic), ...this.paused]);
    return [...topics].sort().map((topic) => {
      const scheduled = this.list({ topic, state: 'scheduled' }, now);
      const overdue = scheduled.filter(({ visibleAt }) => visibleAt <= now);
      return {
        topic,
        scheduled: scheduled.length,
        running: this.list({ topic, state: 'running' }, now).length,
        dead: this.list({ topic, state: 'dead' }, now).length,
        overdue: overdue.length,
        oldestOverdueAt: overdue[0]?.visibleAt ?? null,
        paused: this.paused.has(topic),
      };
    });
  }
}

function state({ visibleAt, leaseEnd }: MessageRecord, now: number) {
  if (visibleAt >= NEVER) return 'dead';
  return (leaseEnd ?? 0) > now ? 'running' : 'scheduled';
}
