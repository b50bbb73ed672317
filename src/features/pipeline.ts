import type {
  CommitHook,
  ContextFields,
  StartGuard,
  Middleware,
  OutcomeRule,
  Pipeline,
} from '../engine/pipeline.js';
import type { Source, TopicControls } from '../engine/source.js';
import type { Requests } from '../requests/requests.js';
import { SkippedScheduleSource } from './skipped-schedules/skipped-schedule-source.js';
import { handleBatch } from './batches/batch-handler.js';
import { BatchedSource } from './batches/batched-source.js';
import type { HistoryRecorder } from './history/history-recorder.js';
import { KeyedSource } from './keys/keyed-source.js';
import { TopicHoldSource } from './limits/topic-hold-source.js';
import { LimitedSource } from './limits/limited-source.js';
import type { Overrides } from './limits/overrides.js';
import { Permits } from './limits/permits.js';
import type { TopicHolds } from './limits/topic-holds.js';
import { handleMessage } from './plain/message-handler.js';
import { PlainSource } from './plain/plain-source.js';
import { NO_PROGRESS, type ProgressWriter } from './progress/progress-writer.js';
import type { ChildEndings } from './steps/children/child-endings.js';
import type { Steps } from './steps/steps.js';
import { ENDING_GUARD } from './steps/undo/ending-guard.js';
import type { Copier } from './subscribers/copier.js';
import { COPY_CONTEXT } from './subscribers/subscribers.js';
import { SuspectSource } from './suspects/suspect-source.js';
import type { SuspectQueue } from './suspects/suspect-queue.js';
import { LEAVE_MARK, MARK_GUARD } from './terms/marks.js';
import { REPLACED_GUARD, RETRY_WITHIN_TERMS, TERMS_GUARD } from './terms/start-rules.js';
import type { Transactional } from './transactions/transactional.js';

/**
 * The parts of features that all topics of a process share. The optional ones exist only if an
 * option needs them.
 */
export interface Features {
  /** The text with which the tokens of this process begin. */
  origin: string;
  requests: Requests;
  /** The topics whose declared schedules this process leaves to others. */
  skipsScheduleOf: ReadonlySet<string>;
  suspectQueue: SuspectQueue;
  holds: TopicHolds;
  overrides: Overrides;
  keyStanding: CommitHook;
  orphans: StartGuard;
  /** This guard lets every message through, and only warns of doubtful schedules. */
  patternWarnings: StartGuard;
  childEndings: ChildEndings;
  keepOutcome: OutcomeRule;
  progress: ProgressWriter;
  onDead: CommitHook;
  wildcardGuard?: StartGuard;
  copier?: Copier;
  recorder?: HistoryRecorder;
  restoreContext?: Middleware;
  transactional?: Transactional;
  tracing?: Middleware;
  steps?: Steps;
}

/** Builds the pipeline of one topic. The order of every list here affects behaviour. */
export function buildPipeline(topic: TopicControls, features: Features): Pipeline {
  const { route } = topic;
  const recorder = route.keepHistory ? features.recorder : undefined;
  const steps = route.steps ? features.steps : undefined;
  const copier = route.role === 'copier' ? features.copier : undefined;
  const transactional = route.transactional ? features.transactional : undefined;

  return Object.freeze({
    topic: topic.name,
    route,
    source: buildSource(topic, features),
    guards: frozenList(
      // No other guard may end a message that a handler of '*' should not have claimed.
      route.role === 'wildcard' ? features.wildcardGuard : undefined,
      // A child that no parent waits for is dropped, even if it is paused or outside its window.
      features.orphans,
      MARK_GUARD,
      // This guard may already have ended the lease, so it comes before the guards below, which
      // must not settle the message then.
      steps?.waitingParents,
      steps ? undefined : ENDING_GUARD,
      REPLACED_GUARD,
      TERMS_GUARD,
      features.patternWarnings,
      copier,
    ),
    middleware: frozenList(
      // History is outermost, so that it copies the payload before a handler can change it.
      recorder?.middleware,
      // The context is restored before the transaction opens, which may depend on the tenant. The
      // messages of a batch may have different headers, so no one context fits a batch.
      route.batch ? undefined : features.restoreContext,
      (copier ?? transactional)?.middleware,
      // Tracing is inside the transaction, so that a span covers one call of the handler, and not
      // all the tries of the transaction.
      features.tracing,
      // Steps are inside tracing, so that the start of a wait ends the span without an error.
      steps?.middleware,
    ),
    contextFields: frozenList<ContextFields>(
      route.role === 'subscriber' ? COPY_CONTEXT : undefined,
      transactional ? NO_PROGRESS : features.progress.contextFields,
    ),
    handler: copier?.handler ?? (route.batch ? handleBatch : handleMessage),
    outcomeRules: frozenList<OutcomeRule>(
      // This rule turns a death into a retry, to which the terms then apply.
      copier,
      RETRY_WITHIN_TERMS,
      // This rule comes after the one above, which must not move the start of the undos.
      steps?.undoTrigger,
      // A mark with an outcome serves `oncePer` as well, so the next rule then does nothing.
      features.keepOutcome,
      LEAVE_MARK,
      features.childEndings,
    ),
    // Copies and `onDead` messages are stored before a parent hears of its child's end, because a
    // child whose parent has heard is not delivered again after a crash.
    commitHooks: Object.freeze([
      copier,
      features.progress,
      recorder,
      route.onDead.length > 0 ? features.onDead : undefined,
      steps?.undoTrigger,
      steps?.cancellation,
      features.childEndings,
      features.keyStanding,
      features.holds,
    ]),
  });
}

/** Builds the source of a topic, from the innermost wrapper to the outermost. */
function buildSource(topic: TopicControls, features: Features): Source {
  const { requests } = features;
  const { batch } = topic.route;
  const { extension } = requests.storage.supports;
  const permits = new Permits(requests, topic, features.origin);
  let source: Source = new PlainSource();
  if (batch) source = new BatchedSource(source, topic, batch, requests);
  // Any store may use a key, so every topic needs this source. It is outside `BatchedSource`,
  // because the turn of a key makes its own batches.
  if (extension) source = new KeyedSource(source, topic, requests, () => permits.isLimited);
  if (features.skipsScheduleOf.has(topic.name)) {
    source = new SkippedScheduleSource(source, topic, requests);
  }
  // A limit counts jobs, so it must reduce an offer before `BatchedSource` multiplies that by the
  // size of a batch. `setLimits` may limit any topic, so every topic needs this source too.
  if (extension) source = new LimitedSource(source, topic, permits, requests, features.overrides);
  // This is outside keys and limits, so that it sees whole jobs. A suspect then keeps the order of
  // its key, and the permit that was reserved for its job.
  source = new SuspectSource(source, topic, features.suspectQueue);
  // The topic hold is outermost, so that a job that it refuses spends no permit.
  return new TopicHoldSource(source, topic, features.holds);
}

function frozenList<T>(...parts: (T | undefined)[]): readonly T[] {
  return Object.freeze(parts.filter((part) => part !== undefined));
}
