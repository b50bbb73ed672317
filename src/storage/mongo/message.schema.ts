import { Prop, Schema, SchemaFactory } from '@nestjs/mongoose';
import type { mongo, Schema as MongooseSchema } from 'mongoose';
import type { Payload } from '../../core/message/bson.js';
import type { RetryPolicy } from '../../core/retry.js';
import { NEVER, type Schedule } from '../../core/schedule/schedule.js';
import type { Terms } from '../../core/terms/terms.js';
import { MESSAGE_FORMATS } from '../formats.js';
import type { Entry, Summary } from '../journal.js';

/**
 * The stored format. `MessageRecord` says what each field means; here times are `Date`s, and a
 * field that would be `null` is left out.
 */
@Schema({ versionKey: false, minimize: false, autoIndex: false, autoCreate: false })
export class MessageDocument {
  @Prop({ type: String, required: true }) _id!: string;
  @Prop({ type: Number, required: true }) format!: number;
  @Prop({ type: String, required: true }) topic!: string;
  @Prop({ type: Date, required: true }) visibleAt!: Date;
  @Prop({ type: Date, required: true }) dueAt!: Date;
  @Prop({ type: Number, required: true }) attempts!: number;
  @Prop({ type: String, required: true }) version!: string;
  @Prop({ type: Object }) message?: Payload;
  @Prop({ type: Object }) schedule?: Schedule;
  @Prop({ type: Object }) retry?: Partial<RetryPolicy>;
  @Prop({ type: Number }) remaining?: number;
  @Prop({ type: Date }) firstTriedAt?: Date;
  @Prop({ type: Object }) lastError?: { message: string; stack?: string; at: Date };
  @Prop({ type: String }) scheduleId?: string;
  @Prop({ type: String }) trace?: string;
  /** The tags that are in `trace`, once more as a list, which an index can hold. */
  @Prop({ type: Object }) tags?: readonly string[];
  @Prop({ type: String }) token?: string;
  @Prop({ type: Date }) leaseEnd?: Date;
  @Prop({ type: String }) key?: string;
  @Prop({ type: String }) place?: string;
  @Prop({ type: Number }) standing?: number;
  @Prop({ type: Object }) terms?: Terms;
  @Prop({ type: Object }) journal?: Entry[];
  @Prop({ type: Object }) summary?: Summary;
  @Prop({ type: Object }) report?: Payload;
}

/** The indexes that the extension needs, and that a collection created by 0.1.0 lacks. */
export const EXTENSION_INDEXES = ['pitstop_keyed'];
/**
 * These indexes serve operators' queries, and are built when such a query first runs. MongoDB looks
 * for each deleted document in every index, even in a partial index that does not contain it, so
 * they would slow the acks of an app that never uses them.
 */
export const ON_DEMAND_INDEXES = ['pitstop_recurring', 'pitstop_failed', 'pitstop_died'];

// The inferred type would tie the published declarations to one major version of Mongoose.
export const MessageSchema: MongooseSchema<MessageDocument> = SchemaFactory.createForClass(
  MessageDocument,
)
  // With the format first, records of a newer release lie outside every range that this one scans.
  .index({ format: 1, topic: 1, visibleAt: 1, _id: 1 }, { name: 'pitstop_visible' })
  // This index contains only leased records, so that operators can find them among millions. It is
  // partial and not sparse, because the planner ignores a sparse index under the strict Stable API.
  .index(
    { leaseEnd: 1 },
    { name: 'pitstop_running', partialFilterExpression: { leaseEnd: { $exists: true } } },
  )
  .index(
    { key: 1, topic: 1, standing: 1, place: 1 },
    { name: 'pitstop_keyed', partialFilterExpression: { key: { $exists: true } } },
  )
  .index(
    { topic: 1, visibleAt: 1, _id: 1 },
    { name: 'pitstop_recurring', partialFilterExpression: { schedule: { $exists: true } } },
  )
  .index(
    { topic: 1, visibleAt: 1, _id: 1, attempts: 1 },
    { name: 'pitstop_failed', partialFilterExpression: { lastError: { $exists: true } } },
  )
  .index(
    { 'lastError.at': 1, _id: 1 },
    { name: 'pitstop_died', partialFilterExpression: { visibleAt: { $gte: new Date(NEVER) } } },
  );

export const ANY_MESSAGE = { $in: [...MESSAGE_FORMATS] };

/**
 * Returns a condition on the format, for use in `$expr`, that no index can serve. It keeps the
 * planner away from `pitstop_visible`, so that it chooses one of the smaller indexes.
 */
export function withoutIndex(formats: readonly number[]) {
  return { $in: ['$format', formats] };
}

export type Collection = mongo.Collection<MessageDocument>;
export type MessageFilter = mongo.Filter<MessageDocument>;
export type MessageWrite = mongo.AnyBulkWriteOperation<MessageDocument>;

/**
 * The pause of a topic is stored as a marker document that sorts before all the topic's messages. A
 * claim reads it first, and so needs no extra request to learn that the topic is paused.
 */
export const PAUSE_MARKER = {
  idPrefix: 'pitstop:pause:',
  visibleAt: new Date('0001-01-01T00:00Z'),
};

export function isPauseMarker({ visibleAt }: { visibleAt: unknown }): boolean {
  return Number(visibleAt) === PAUSE_MARKER.visibleAt.getTime();
}
