export { PitstopModule, type PitstopAsyncOptions } from './pitstop.module.js';
export type { PitstopConfig, PitstopOptions } from './module/options.js';
export type { TopicOptions } from './handlers/topic-options.js';
export { PitstopValidationFilter } from './module/validation.filter.js';
export { PitstopService, type RunDueOptions } from './pitstop.service.js';
export type {
  BlockedBy,
  DeadFilter,
  ForecastOptions,
  ForecastStep,
  IdTarget,
  KeyTarget,
  LimitUsage,
  ListOptions,
  Message,
  MessageDetails,
  MessageFilter,
  MessageOptions,
  MessagePage,
  PitstopStats,
  SessionOptions,
  StoredMessage,
  StoredPayload,
  StoredSchedule,
  StoreEntry,
  StoreOptions,
  StoreResult,
  WithStoredSchedule,
  TopicStats,
} from './producer/types.js';

export type {
  FailedStep,
  FinishedStep,
  TimelineEntry,
  WaitDetails,
} from './producer/journal.types.js';
export type { HistoryOptions, HistoryPage } from './features/history/read-history.js';
export type { HistoryItem } from './features/history/rows.js';
export type { WorkerOptions } from './features/workers/identity.js';
export type { ReclaimOptions } from './features/reclaim/reclaim.js';
export type { WaitReason } from './producer/wait-reason.js';
export type { Worker } from './features/workers/worker-records.js';
export type { DeadMessage } from './features/on-dead/on-dead.js';
export type { MessageOutcome } from './features/results/outcome-of.js';
export type { ResultOptions } from './features/results/results.js';
export type { TopicSubscription } from './features/subscribers/undeclared-subscriptions.js';
export type { PurgeResult } from './features/tenants/purge.js';
export type { PurgeFilter } from './features/tenants/purge-filter.js';
export type { NotifyOptions } from './features/steps/notices.js';
export type {
  ChildEntry,
  ChildOutcome,
  Notice,
  StepContext,
  StepDetails,
  StepOptions,
  WaitOptions,
} from './handlers/step-context.js';
export type { ErrorClass } from './core/error-classes.js';
export type { ContextOptions } from './features/context/context-options.js';
export type { HeadersInput, MessageHeaders } from './core/message/headers.js';
export type { MessageId } from './core/message/id.js';
export { defineTopic, type SchemaTopic, type Topic } from './core/message/topic.js';
export type { StandardSchema } from './core/message/standard-schema.js';
export type { Duration } from './core/schedule/duration.js';
export type { Instant } from './core/schedule/instant.js';
export type { WindowOptions } from './core/terms/window-text.js';

export { OnDeferredBatch, OnDeferredMessage } from './handlers/on-deferred-message.js';
export { PITSTOP_CONTEXT } from './handlers/enhancers.js';
export type { ListenOptions, PitstopListener, PulledDelivery } from './handlers/listener.js';
export type { BatchOptions, HandlerOptions } from './handlers/registration.js';
export type { RetryOptions } from './core/retry.js';
export type { KeyLimits, TopicLimits } from './core/limits.js';
export type {
  LimitOverride,
  LimitOverridePage,
  LimitsTarget,
  ListLimitsOptions,
} from './features/limits/overrides.js';
export type { BatchItem, DeliveryContext } from './engine/route.js';

export type { TransactionOptions } from './features/transactions/transaction-options.js';
export { sqlSession, type RunSql } from './storage/postgres/orm/sql-session.js';

export { PitstopError, PitstopValidationError, type PitstopErrorCode } from './core/errors.js';
export {
  SnoozeError,
  type SnoozeOptions,
  type SnoozeUntil,
  UnrecoverableError,
} from './core/handler-errors.js';
export { StoreManyError, type StoreFailure } from './producer/store-errors.js';

export { PitstopEvents, type DeliveryEvent, type PitstopEventMap } from './core/events.js';
export { LEASING_LOOP } from './engine/wake/leasing-loop.js';
export { PitstopHealthIndicator, type PitstopHealth } from './observability/health.js';

// The exports for writing your own backend. `storage/kit.ts` also has `PitstopValidationError`,
// which is exported above.
export {
  claimedFormats,
  decodePayload,
  DUE_FORMATS,
  encodePayload,
  EXTENDED_FORMAT,
  FORMAT,
  Format,
  FORMATS,
  formatsOf,
  leaseEndOf,
  markLeftBy,
  markLeftByRemove,
  MESSAGE_FORMATS,
  MET_FORMATS,
  NEVER,
  asAlone,
  planPut,
  prioritiesAfter,
  Standing,
  stateOf,
  tagsOf,
  tiesOf,
  toDeath,
  toOutline,
  traceAfterRefresh,
  UnfinishedBatch,
  withinBytes,
  withinQuota,
} from './storage/kit.js';
export type {
  Amendment,
  Beginning,
  BriefRecord,
  Claim,
  Deadline,
  Death,
  DeathQuery,
  Edit,
  Entry,
  Existing,
  Extension,
  Failure,
  Filter,
  FinerCounts,
  Freed,
  Hindrance,
  HistogramQuery,
  HistoryFilter,
  HistoryOutcome,
  HistoryQuery,
  HistoryRow,
  HistoryScan,
  HistorySpan,
  HistoryStorage,
  Lease,
  Line,
  ListQuery,
  LookAhead,
  Mark,
  MessageRecord,
  MessageState,
  Met,
  MissedPolicy,
  MovedProgress,
  Outline,
  Payload,
  PitstopStorage,
  Position,
  Priority,
  Progress,
  Put,
  PutPlan,
  PutResult,
  Quota,
  Range,
  RecordVersion,
  RetryPolicy,
  Schedule,
  Settlement,
  Span,
  Summary,
  Swap,
  Taking,
  Terms,
  Ties,
  Timing,
  TopicCount,
  Transactions,
  WakeUp,
} from './storage/kit.js';
export { MemoryStorage } from './storage/memory/memory.storage.js';
export type { MongoStorageOptions } from './storage/mongo/connection.js';
export { MongoStorage } from './storage/mongo/mongo.storage.js';
