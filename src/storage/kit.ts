// The names that a backend outside this package can import: the package's entry point exports each
// of them. The memory backend imports only from here, so a copy of its folder works outside the
// package. The other names in this folder, such as `KEYED_FORMATS` and `exceptionsOf`, are helpers
// for Pitstop and its built-in backends, and a backend can be written without them.

// The contract.
export type {
  Beginning,
  Claim,
  Edit,
  Filter,
  HistogramQuery,
  Lease,
  ListQuery,
  LookAhead,
  Met,
  MovedProgress,
  PitstopStorage,
  Position,
  Put,
  PutPlan,
  PutResult,
  Quota,
  RecordVersion,
  Settlement,
  TopicCount,
  Transactions,
  WakeUp,
} from './storage.js';
export type {
  Amendment,
  Death,
  DeathQuery,
  Extension,
  Freed,
  Line,
  Mark,
  Outline,
  Range,
  Swap,
  Taking,
} from './extension.js';
export type { FinerCounts } from './finer-counts.js';
export type {
  HistoryFilter,
  HistoryOutcome,
  HistoryQuery,
  HistoryRow,
  HistoryScan,
  HistorySpan,
  HistoryStorage,
  Timing,
} from './history.js';
export type { Deadline } from '../core/deadline.js';

// Records and their fields.
export {
  Standing,
  type BriefRecord,
  type MessageRecord,
  type MessageState,
  type Progress,
  type Ties,
} from './record.js';
export type { Entry, Summary } from './journal.js';
export type { Failure } from '../core/failure.js';
export type { RetryPolicy } from '../core/retry.js';
export type { Terms } from '../core/terms/terms.js';
export { NEVER, type MissedPolicy, type Schedule, type Span } from '../core/schedule/schedule.js';
export { decodePayload, encodePayload, type Payload } from '../core/message/bson.js';

// The formats, and which of them each method sees.
export {
  claimedFormats,
  DUE_FORMATS,
  EXTENDED_FORMAT,
  Format,
  FORMAT,
  FORMATS,
  formatsOf,
  MESSAGE_FORMATS,
  MET_FORMATS,
  type Priority,
} from './formats.js';

// The decisions that every backend must make alike.
export {
  asAlone,
  leaseEndOf,
  planPut,
  prioritiesAfter,
  withinBytes,
  withinQuota,
  type Existing,
} from './rules.js';
export { markLeftBy, markLeftByRemove } from './marks.js';
export { tagsOf, traceAfterRefresh } from './trace.js';
export { stateOf, tiesOf } from './record.js';
export { toDeath, toOutline } from './extension.js';

// The errors that a backend throws.
export { PitstopValidationError } from '../core/errors.js';
export { UnfinishedBatch, type Hindrance } from '../core/unfinished-batch.js';
