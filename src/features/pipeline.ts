import type { CommitHook, StartGuard, Middleware, Pipeline } from '../engine/pipeline.js';
import type { Source, TopicControls } from '../engine/source.js';
import type { Requests } from '../requests/requests.js';
import { SkippedScheduleSource } from './skipped-schedules/skipped-schedule-source.js';
import { handleBatch } from './batches/batch-handler.js';
import { BatchedSource } from './batches/batched-source.js';
import type { HistoryRecorder } from './history/history-recorder.js';
import { KeyedSource } from './keys/keyed-source.js';
import { TopicHoldSource } from './limits/topic-hold-source.js';
import { LimitedSource } from './limits/limited-source.js';
import type { TopicHolds } from './limits/topic-holds.js';
import { handleMessage } from './plain/message-handler.js';
import { PlainSource } from './plain/plain-source.js';
import type { ChildEndings } from './steps/child-endings.js';
import type { Steps } from './steps/steps.js';
import { SuspectSource } from './suspects/suspect-source.js';
import type { SuspectQueue } from './suspects/suspect-queue.js';
import { LEAVE_MARK, MARK_GUARD } from './terms/marks.js';
import { REPLACED_GUARD, RETRY_WITHIN_TERMS, TERMS_GUARD } from './terms/start-rules.js';
import type { Transactional } from './transactions/transactional.js';

/** The parts that all topics of a process share. The optional ones exist only if an option needs them. */
export interface Features {
  requests: Requests;
  /** The topics whose declared schedules this process leaves to others. */
  skipsScheduleOf: ReadonlySet<string>;
  suspectQueue: SuspectQueue;
  holds: TopicHolds;
  keyStanding: CommitHook;
  orphans: StartGuard;
  /** This guard lets every message through, and only warns of doubtful schedules. */
  patternWarnings: StartGuard;
  childEndings: ChildEndings;
  recorder?: HistoryRecorder;
  transactional?: Transactional;
  tracing?: Middleware;
  steps?: Steps;
}

/** Puts the features of one topic together. The order of every list here is behaviour. */
export function buildPipeline(topic: TopicControls, features: Features): Pipeline {
  const { route } = topic;
  const recorder = route.keepHistory ? features.recorder : undefined;
  const steps = route.steps ? features.steps : undefined;
  const transactional = route.transactional ? features.transactional : undefined;

  return Object.freeze({
    topic: topic.name,
    route,
    source: buildSource(topic, features),
    guards: frozenList(
      // A child that no parent waits for is dropped, even if it is paused or outside its window.
      features.orphans,
      MARK_GUARD,
      // This guard may have ended the lease already, so no later guard may settle the message.
      steps?.waitingParents,
      REPLACED_GUARD,
      TERMS_GUARD,
      features.patternWarnings,
    ),
    middleware: frozenList(
      // History copies the payload before a handler can change it.
      recorder?.middleware,
      transactional?.middleware,
      // Inside the transaction, a span covers one call of the handler and not all its tries.
      features.tracing,
      // Inside the span, the start of a wait ends that span without an error.
      steps?.middleware,
    ),
    handler: route.batch ? handleBatch : handleMessage,
    outcomeRules: frozenList(RETRY_WITHIN_TERMS, LEAVE_MARK, features.childEndings),
    commitHooks: frozenList<CommitHook>(
      recorder,
      features.childEndings,
      features.keyStanding,
      features.holds,
    ),
  });
}

/** Wraps the sources from the inside out. */
function buildSource(topic: TopicControls, features: Features): Source {
  const { requests } = features;
  const { batch, perTopic } = topic.route;
  let source: Source = new PlainSource();
  if (batch) source = new BatchedSource(source, topic, batch, requests);
  // Any message may have a key. A key makes its own batches, which pass by the batched source.
  if (requests.storage.supports.extension) source = new KeyedSource(source, topic, requests);
  if (features.skipsScheduleOf.has(topic.name))
    source = new SkippedScheduleSource(source, topic, requests);
  // A limit counts jobs, so it cuts an offer down before a batch multiplies it.
  if (perTopic) source = new LimitedSource(source, topic, perTopic, requests);
  // Suspects are picked out of whole jobs, so each keeps the order of its key, and its permit.
  source = new SuspectSource(source, topic, features.suspectQueue);
  // A hold is outermost, so that a job that it refuses spends no permit.
  return new TopicHoldSource(source, topic, features.holds);
}

function frozenList<T>(...parts: (T | undefined)[]): readonly T[] {
  return Object.freeze(parts.filter((part) => part !== undefined));
}
