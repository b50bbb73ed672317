import type { Deadline } from '../core/deadline.js';
import { Callers, type Caller } from '../requests/callers.js';
import { NO_LEASE, type LaneHandler, type LaneItem } from '../requests/lane-handler.js';
import { Lane } from '../requests/lane.js';
import type { Requests } from '../requests/requests.js';
import type { StorageAdapter } from '../storage/adapter.js';
import type { Freed } from '../storage/extension.js';
import type { Put } from '../storage/storage.js';
import { endSchedule, type WriteResult } from './end-schedule.js';
import { IdOrder } from './id-order.js';
import type { Lines } from './lines.js';
import { beginAt, type Write } from './store-request.js';

/** MongoDB deletes the records of a batch one by one, so a batch is kept to a hundred. */
const REMOVE_WEIGHT = 10;
/** An ended schedule is a read and then a remove, and so goes alone. */
const ALONE = Infinity;

/** One caller's store or remove. */
interface Job<T, R> extends LaneItem {
  id: string;
  subject: T;
  caller: Caller<R>;
  /** Its tries that the backend has not ended, even if they have timed out. */
  out: number;
  whenBack?: () => void;
  /** Sends it again in another form, if its result asks for that, and gives whether it did. */
  again?: (result: R) => boolean;
}

type Send<T, R> = (storage: StorageAdapter, jobs: Job<T, R>[], deadline: Deadline) => Promise<R[]>;

type PutLane = Lane<Job<Write, WriteResult>, WriteResult>;
type Size = 'single' | 'bulk';

/** Sends stores and removes down their lanes, and keeps the writes of one id in order. */
export class Writer {
  private readonly order: IdOrder;
  private readonly storing: Callers;
  private readonly removing: Callers;
  /** Two, so that a single store does not wait behind a large `storeMany`. */
  private readonly puts: Record<Size, PutLane>;
  /** The messages of one key must land in order, so these send one batch at a time. */
  private readonly keyedPuts: Record<Size, PutLane>;
  /** The lane of each key that has stores on their way, and their number. */
  private readonly keys = new Map<string, { lane: PutLane; count: number }>();
  private readonly ends: PutLane;
  private readonly removes: Lane<Job<Freed, boolean>, boolean>;

  constructor(
    private readonly requests: Requests,
    lines: Lines,
  ) {
    const { clock } = requests;
    this.order = new IdOrder(requests.timeout);
    this.storing = new Callers(requests);
    this.removing = new Callers(requests);
    const put: Send<Write, WriteResult> = (storage, jobs, deadline) =>
      storage.put(jobs.map(toPut), clock.now(), undefined, deadline);
    this.puts = {
      single: this.lane('store a message', this.storing, put),
      bulk: this.lane('store many messages', this.storing, put),
    };
    const putKeyed: typeof put = (storage, jobs, deadline) =>
      lines.withPlaces(
        jobs.map(({ subject }) => subject.record),
        () => put(storage, jobs, deadline),
      );
    this.keyedPuts = {
      single: this.lane('store a message with a key', this.storing, putKeyed, true),
      bulk: this.lane('store many messages with keys', this.storing, putKeyed, true),
    };
    this.ends = this.lane('end a schedule', this.storing, async (storage, [job], deadline) => [
      await endSchedule(storage, job!.subject, clock.now(), { deadline }),
    ]);
    this.removes = this.lane('remove a message', this.removing, (storage, jobs, deadline) =>
      storage.remove(
        jobs.map(({ id }) => id),
        undefined,
        deadline,
        freedFor(jobs),
      ),
    );
  }

  get busy(): boolean {
    return this.storing.busy || this.removing.busy;
  }

  async idle(): Promise<void> {
    while (this.busy) await Promise.all([this.storing.idle(), this.removing.idle()]);
  }

  /** Never rejects: an error is a result. */
  write(write: Write, size: Size): Promise<WriteResult> {
    const { key } = write.record;
    if (key === undefined) return this.send(write, this.puts[size]);
    const own = this.keys.get(key) ?? { lane: this.keyedPuts[size], count: 0 };
    this.keys.set(key, own);
    own.count++;
    return this.send(write, own.lane).finally(() => --own.count === 0 && this.keys.delete(key));
  }

  private send(write: Write, lane: PutLane): Promise<WriteResult> {
    return new Promise((resolve) => {
      const { id } = write.record;
      const caller = this.storing.add(resolve, (error) => resolve({ action: 'fail', error }));
      const add = () => {
        const weight = write.ended ? ALONE : write.weight;
        const job = {
          id,
          subject: write,
          caller,
          weight,
          tries: 0,
          out: 0,
          again,
        };
        (write.ended ? this.ends : lane).add(job);
      };
      const again = (result: WriteResult) => {
        if (result.action !== 'beginElsewhere') return false;
        beginAt(write, result.instead);
        add();
        return true;
      };
      // Nobody else knows a generated id yet.
      if (write.fresh) add();
      else this.order.enter(id, caller, add);
    });
  }

  /** `freed` hears of the ties of this one record. */
  remove(id: string, freed: Freed): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const caller = this.removing.add(resolve, reject);
      const job = { id, subject: freed, caller, weight: REMOVE_WEIGHT, tries: 0, out: 0 };
      this.order.enter(id, caller, () => this.removes.add(job));
    });
  }

  private lane<T, R>(
    action: string,
    callers: Callers,
    send: Send<T, R>,
    inOrder = false,
  ): Lane<Job<T, R>, R> {
    const { order, requests } = this;
    const leave = (job: Job<T, R>, succeeded: boolean) => {
      if (job.out > 0) job.whenBack = order.hold(job.id, job.caller);
      else order.leave(job.id, succeeded);
    };
    const keeps = (job: Job<T, R>) => {
      if (!job.caller.waits) leave(job, false);
      return job.caller.waits;
    };
    const laneHandler: LaneHandler<Job<T, R>, R> = {
      action,
      inOrder,
      async send(storage, jobs, deadline) {
        for (const job of jobs) job.out++;
        try {
          return await send(storage, jobs, deadline);
        } finally {
          for (const job of jobs) if (--job.out === 0) job.whenBack?.();
        }
      },
      probe: (storage, deadline) => storage.remove([NO_LEASE.id], undefined, deadline),
      keeps,
      troubled: (error) => (callers.cause = error),
      done: (job, result) => {
        if (job.again?.(result)) return;
        callers.progressed();
        job.caller.answer(result);
        leave(job, true);
      },
      // A caller hears of an error at once. What is only slow or locked is tried until its time is up.
      failed: (job, { kind, error }) => {
        job.caller.cause = error;
        if (kind === 'outage' || kind === 'refused') job.caller.refuse(error);
        else order.refuseOverdue(job.id, job.caller, error);
        return keeps(job);
      },
    };
    return new Lane(requests, laneHandler);
  }
}

function toPut({ subject, tries }: Job<Write, WriteResult>): Put {
  return tries > 1 ? { ...subject, fresh: false, repeated: true } : subject;
}

/** Passes the ties of a record on to the caller that removed it, or to all if the backend gives no id. */
function freedFor(jobs: Job<Freed, boolean>[]): Freed {
  return (ties) => {
    for (const { id, subject: freed } of jobs) if (id === (ties.id ?? id)) freed(ties);
  };
}
