export { PitstopModule, type PitstopAsyncOptions } from './pitstop.module.js';
export type { PitstopOptions } from './pitstop.options.js';
export { PitstopService } from './pitstop.service.js';
export type {
  DeadFilter,
  ForecastOptions,
  ForecastStep,
  ListOptions,
  Message,
  MessageFilter,
  MessageOptions,
  MessagePage,
  PitstopStats,
  SessionOptions,
  StoredMessage,
  StoredSchedule,
  StoreEntry,
  StoreOptions,
  StoreResult,
  TopicStats,
} from './pitstop.types.js';

export type { MessageId } from './message/id.js';
export { defineTopic, type Topic } from './message/topic.js';
export type { Duration } from './schedule/duration.js';
export type { Instant } from './schedule/instant.js';

export { OnDeferredMessage } from './handlers/on-deferred-message.js';
export { PITSTOP_CONTEXT } from './handlers/enhancers.js';
export type { ListenOptions, PitstopListener, PulledDelivery } from './handlers/listener.js';
export type { HandlerOptions } from './handlers/subscription.js';
export type { RetryOptions } from './delivery/retry.js';
export type { DeliveryContext } from './delivery/route.js';

export { PitstopError, PitstopValidationError, type PitstopErrorCode } from './errors.js';
export { SnoozeError, UnrecoverableError } from './delivery/handler-errors.js';
export { StoreManyError, type StoreFailure } from './store/store-errors.js';

export { PitstopEvents, type DeliveryEvent, type PitstopEventMap } from './delivery/events.js';
export { LEASING_LOOP } from './delivery/leasing-loop.js';
export { PitstopHealthIndicator, type PitstopHealth } from './observability/health.js';

// For a backend of your own.
export type {
  Claim,
  Filter,
  HistogramQuery,
  Lease,
  ListQuery,
  PitstopStorage,
  Put,
  PutPlan,
  PutResult,
  Quota,
  Settlement,
  TopicCount,
  Transactions,
  WakeUp,
} from './storage/storage.js';
export {
  FORMAT,
  stateOf,
  type Failure,
  type MessageRecord,
  type MessageState,
  type Progress,
  type RetryPolicy,
} from './storage/record.js';
export { planPut, withinQuota, type Existing } from './storage/rules.js';
export { decodePayload, encodePayload, type Payload } from './message/bson.js';
export { NEVER, type MissedPolicy, type Schedule, type Span } from './schedule/schedule.js';
export { MemoryStorage } from './storage/memory/memory.storage.js';
export type { MongoStorageOptions } from './storage/mongo/connection.js';
export { MongoStorage } from './storage/mongo/mongo.storage.js';
