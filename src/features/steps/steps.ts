import { UnrecoverableError } from '../../core/handler-errors.js';
import type { Warn } from '../../core/warnings.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Middleware } from '../../engine/pipeline.js';
import type { Removals } from '../../producer/removals.js';
import type { Gate } from '../../requests/gate.js';
import type { Requests } from '../../requests/requests.js';
import { unreadable, type MessageRecord } from '../../storage/record.js';
import type { Brood } from './brood.js';
import type { ChildReporter } from './child-reporter.js';
import { Course } from './course.js';
import { whyUnfitForSteps } from './fitness.js';
import { Scribe } from './scribe.js';
import { Verbs } from './verbs.js';
import { WaitingParents } from './waiting-parents.js';

export interface StepsHost {
  requests: Requests;
  gate: Gate;
  removals: Removals;
  reporter: ChildReporter;
  brood: Brood;
  maxSize: number;
  warn: Warn;
}

/** Runs the handlers that have `steps: true`. */
export class Steps {
  readonly waitingParents: WaitingParents;
  private readonly scribe: Scribe;
  private readonly courses = new Set<Course>();

  constructor(private readonly host: StepsHost) {
    this.scribe = new Scribe(host.requests);
    this.waitingParents = new WaitingParents(host.requests, host.reporter);
  }

  /** Whether a call waits for Pitstop, and not for the app's own code. */
  get isWriting(): boolean {
    return this.scribe.busy || [...this.courses].some(({ isAtRest }) => isAtRest);
  }

  readonly middleware: Middleware = async (run, next) => {
    const { requests, gate, removals, brood, maxSize, warn } = this.host;
    const delivery = run.job[0]!;
    const { record } = delivery;
    refuseUnfit(record);
    await gate.extend('`steps`');
    const course = new Course(delivery, run.over, this.scribe, requests.clock, warn);
    this.courses.add(course);
    void run.over.then(() => this.courses.delete(course));
    try {
      let outcomes: Outcome[] = [];
      const wakesAt = await course.follow(async () => {
        const verbs: object = new Verbs(course, record, requests.clock, brood, maxSize).context();
        outcomes = await next(verbs);
      });
      return wakesAt === undefined ? outcomes : [{ kind: 'snooze', at: wakesAt, isWritten: true }];
    } catch (error) {
      // Whoever removed or replaced the message may have looked for its children before they were stored.
      if (record.summary?.hasChildren && delivery.aborted && (await this.isGone(record))) {
        await removals.follow([{ topic: record.topic, childrenOf: record.version }]);
      }
      throw error;
    }
  };

  private isGone({ id, version }: MessageRecord): Promise<boolean> {
    return this.host.requests
      .send(async (storage, deadline) => (await storage.get(id, deadline))?.version !== version)
      .catch(() => false);
  }
}

function refuseUnfit(record: MessageRecord): void {
  const problem = whyUnfitForSteps(record);
  if (problem) throw new UnrecoverableError(problem);
  const { journal = [] } = record;
  if (!Array.isArray(journal) || !journal.every((entry) => typeof entry?.name === 'string')) {
    throw new UnrecoverableError(unreadable('its steps are not as Pitstop writes them.'));
  }
}
