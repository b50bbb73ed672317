import { HttpStatus } from '@nestjs/common';
import {
  ArrayMaxSize,
  ArrayMinSize,
  IsArray,
  IsIn,
  IsInt,
  IsString,
  Length,
  Matches,
  Max,
  Min,
} from 'class-validator';
import { show } from '../../core/message/show.js';
import type { ListOptions } from '../../producer/types.js';
import { PRIORITIES, type Priority } from '../../storage/formats.js';
import { HISTORY_OUTCOMES, type HistoryOutcome } from '../../storage/history.js';
import { IfGiven, problemsOf } from '../problems.js';
import { Refusal } from '../refusal.js';
import { isRead, splitUrl, type AdminRequest } from '../request.js';
import type { ForecastRange } from './api.types.js';

const TEXT = { message: 'must be text' };
const REQUIRED = { message: 'is required, as text' };
const LIMIT = { message: 'must be a whole number from 1 to 1000' };
const PREFIX = { message: 'must be the start of an id: text of up to 512 characters, with no NUL' };
const RANGE = { message: 'must be hour, day or month' };
const IDS = { message: 'must be a list of 1 to 1000 ids, in a JSON body' };
const SEARCH = { message: 'must be text of 1 to 500 characters' };
const GROUP = { message: 'must come from dead-groups' };
const AGE = { message: 'must be a whole number of milliseconds' };

/** The numeric fields, which arrive as text in a query string. */
const NUMBERS = ['limit', 'maxAge', 'concurrency'];

// Each class below lists the fields that a route accepts, with their constraints. See `readInput`.
export class StatsInput {
  @IfGiven() @IsInt(AGE) @Min(0, AGE) maxAge?: number;
}

export class NoInput {}

export class TopicInput extends StatsInput {
  @IfGiven() @IsString(TEXT) topic?: string;
}

export class DeadGroupsInput extends TopicInput {
  @IfGiven() @Length(1, 500, SEARCH) search?: string;
}

export class ForecastInput extends TopicInput {
  @IsIn(['hour', 'day', 'month'], RANGE) range: ForecastRange = 'hour';
}

export class TrendInput extends StatsInput {
  @IsIn(['hour', 'day', 'month'], RANGE) range: ForecastRange = 'hour';
  @IsString(REQUIRED) topic!: string;
}

export class PageInput {
  @IfGiven() @IsString(TEXT) topic?: string;
  @IfGiven() @IsString(TEXT) cursor?: string;
  @IfGiven() @IsInt(LIMIT) @Min(1, LIMIT) @Max(1000, LIMIT) limit?: number;
}

class SearchInput extends PageInput {
  @IfGiven() @Matches(/^[^\0]{0,512}$/, PREFIX) idPrefix?: string;
  @IfGiven() @IsString(TEXT) key?: string;
  @IfGiven() @IsString(TEXT) tag?: string;
}

export class ListInput extends SearchInput {
  @IfGiven()
  @IsIn(['scheduled', 'running', 'dead', 'overdue', 'retrying'], {
    message: 'must be scheduled, running or dead, or overdue or retrying',
  })
  state?: ListOptions['state'];

  @IfGiven() @IsIn(PRIORITIES, { message: 'must be high, normal or low' }) priority?: Priority;
  @IfGiven() @IsIn(['time', 'id'], { message: 'must be time or id' }) order?: 'time' | 'id';
}

export class HistoryInput extends SearchInput {
  @IfGiven() @IsString(TEXT) id?: string;
  @IfGiven() @Matches(/^[^\0]{0,512}$/, PREFIX) search?: string;
  @IfGiven() @IsString(TEXT) from?: string;
  @IfGiven() @IsString(TEXT) to?: string;

  @IfGiven()
  @IsIn(HISTORY_OUTCOMES, { message: 'must be acked, nacked, snoozed, dead, expired or cancelled' })
  outcome?: HistoryOutcome;
}

export class DeadInput extends PageInput {
  @IfGiven() @Matches(/^[\w-]{22}(\.\d{1,3}\.\d{1,3})?$/, GROUP) group?: string;
  @IfGiven() @Length(1, 500, SEARCH) search?: string;
}

export class DeadChangeInput extends DeadInput {
  @IfGiven()
  @IsArray(IDS)
  @ArrayMinSize(1, IDS)
  @ArrayMaxSize(1000, IDS)
  @IsString({ ...IDS, each: true })
  ids?: string[];
  @IfGiven() @IsString(TEXT) since?: string;
  @IfGiven() @IsString(TEXT) until?: string;
}

export class MessageInput {
  @IsString(REQUIRED) id!: string;
}

export class OutlookInput extends MessageInput {
  @IfGiven() @IsString(TEXT) at?: string;
}

export class RescheduleInput extends MessageInput {
  @IsString({ message: 'is required, as ISO text such as 2030-01-31T09:00:00Z' }) at!: string;
}

export class NoticeInput extends MessageInput {
  @IsString(REQUIRED) name!: string;
  value?: unknown;
  @IfGiven() @IsString(TEXT) json?: string;
  @IfGiven() @IsString(TEXT) noticeId?: string;
}

export class ReclaimInput {
  @IsString(REQUIRED) worker!: string;
}

export class PauseInput {
  @IsString(REQUIRED) topic!: string;
  @IfGiven() @IsString(TEXT) key?: string;
}

/** `setLimits` validates the limits, and names the field at fault. */
export class LimitsInput extends PauseInput {
  concurrency?: unknown;
  rate?: unknown;
}

export class UnsubscribeInput {
  @IsString(REQUIRED) topic!: string;
  @IsString(REQUIRED) subscriber!: string;
}

export class RetryDeadInput extends PauseInput {
  @IfGiven() @IsString(TEXT) until?: string;
  @IfGiven() @IsString(TEXT) tag?: string;
  @IfGiven() @Matches(/^[^\0]{0,512}$/, PREFIX) idPrefix?: string;
  @IfGiven() @IsString(TEXT) cursor?: string;
  @IfGiven() @IsInt(LIMIT) @Min(1, LIMIT) @Max(1000, LIMIT) limit?: number;
}

/**
 * Gathers a route's fields from its path, its query and its JSON body. The query is parsed here,
 * and no pipe is used, so that the app's query parser and global pipes change nothing.
 */
export function readInput<T extends object>(Input: new () => T, request: AdminRequest): T {
  const body = request.body ?? {};
  if (typeof body !== 'object' || Array.isArray(body)) {
    refuseInput('The body must be a JSON object.');
  }

  const given = [...splitUrl(request).query];
  // Only `id` is read, because any other path parameter belongs to the app's global prefix.
  if (request.params.id) given.push(['id', request.params.id]);
  const fields = new Map<string, unknown>();
  for (const [name, value] of [...given, ...Object.entries(body as Record<string, unknown>)]) {
    // Only a read ignores an empty field. In a change, a filter that is empty by mistake must not
    // match everything.
    if (value === '' && isRead(request)) continue;
    if (fields.has(name)) refuseInput(`${show(name)} is given twice.`);
    const isNumber = NUMBERS.includes(name) && typeof value === 'string' && /^\d+$/.test(value);
    fields.set(name, isNumber ? Number(value) : value);
  }

  const input = new Input();
  const problems = problemsOf(input, Object.fromEntries(fields));
  if (problems.length > 0) refuseInput(problems.join(' '));
  return input;
}

export function refuseInput(problem: string): never {
  throw new Refusal(HttpStatus.BAD_REQUEST, problem);
}
