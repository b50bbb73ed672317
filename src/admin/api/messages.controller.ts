import { Delete, Get, HttpStatus, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import { optional } from '../../core/input/values.js';
import { parseId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseInstant } from '../../core/schedule/instant.js';
import { outcomeOf } from '../../features/results/outcome-of.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import type { MessageDetails } from '../../producer/types.js';
import { RefusalFilter } from '../refusal.filter.js';
import { Refusal } from '../refusal.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiMessagePage, ApiOutlook } from './api.types.js';
import { valueOfNotice } from './exact-json.js';
import { StatsCache } from './stats-cache.js';
import {
  ListInput,
  MessageInput,
  NoticeInput,
  OutlookInput,
  readInput,
  RescheduleInput,
} from './input.js';
import { Lists } from './lists.js';
import { Outlooks } from './outlooks.js';
import { Redactor } from './redactor.js';
import { toMessage, toResult, toRow } from './views.js';

const UPCOMING = 5;

/**
 * Returns the two paths of a route for one message. The second takes `?id=`, because not every id
 * fits in a path: clients remove `..`, and Fastify matches no parameter of over 100 characters.
 */
const oneMessage = (action = '') => [`api/messages/:id${action}`, `api/message${action}`];

/** The routes that list messages, and that read or change a single message. */
@UseFilters(RefusalFilter)
export class MessagesController {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Lists) private readonly lists: Lists,
    @Inject(Outlooks) private readonly outlooks: Outlooks,
    @Inject(Redactor) private readonly redactor: Redactor,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/messages')
  async list(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { items, cursor } = await this.lists.messages(readInput(ListInput, request));
    const rows = items.map((item) => toRow(item, this.redactor));
    this.responder.json(response, { items: rows, cursor } satisfies ApiMessagePage);
  }

  @Get(oneMessage())
  async get(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const stored = await this.find(readInput(MessageInput, request).id);
    const recurs = stored.schedule && stored.state !== 'dead';
    const upcoming = recurs ? this.pitstop.upcoming(stored, UPCOMING) : [];
    const handlerHasSteps = this.runtime.handlerRegistry.get(stored.topic)?.steps === true;
    this.responder.json(response, toMessage(stored, { upcoming, handlerHasSteps }, this.redactor));
  }

  /** It reads the record itself, because `result` does not give the topic that `redact` needs. */
  @Get(oneMessage('/result'))
  async result(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const id = parseId(readInput(MessageInput, request).id);
    const { callLimiter, clock } = this.runtime;
    const record = await callLimiter.use('read', 'read the result', (storage, _, deadline) =>
      storage.get(id, deadline),
    );
    const end = record ? outcomeOf(record, clock.now()) : 'none';
    if (!record || end === 'none') {
      throw new Refusal(HttpStatus.NOT_FOUND, `No result is kept for the id ${show(id)}.`);
    }
    this.responder.json(response, toResult(record, end, this.redactor));
  }

  @Get(oneMessage('/outlook'))
  async outlook(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id, at } = readInput(OutlookInput, request);
    const time = optional(at, (value) => parseInstant(value, 'at'));
    const outlook = await this.outlookOf(id, time);
    this.responder.json(response, await this.withPauseOfDead(id, outlook));
  }

  @Delete(oneMessage())
  async remove(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id } = readInput(MessageInput, request);
    if (!(await this.statsCache.after(this.pitstop.remove(id)))) throw notFound(id);
    this.responder.done(response);
  }

  @Post(oneMessage('/cancel'))
  async cancel(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id } = readInput(MessageInput, request);
    // The service returns `false` both for an unknown id and for a message that is being acked.
    if (!(await this.statsCache.after(this.pitstop.cancel(id)))) {
      await this.find(id);
      const problem = `Message ${show(id)} has finished, so it cannot be cancelled.`;
      throw new Refusal(HttpStatus.CONFLICT, problem);
    }
    this.responder.done(response);
  }

  @Post(oneMessage('/run'))
  async run(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id } = readInput(MessageInput, request);
    await this.move(id);
    this.responder.done(response);
  }

  @Post(oneMessage('/retry'))
  async retry(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id, state } = await this.find(readInput(MessageInput, request).id);
    if (state !== 'dead') {
      throw new Refusal(HttpStatus.CONFLICT, `Message ${show(id)} is ${state}, not dead.`);
    }
    await this.move(id);
    this.responder.done(response);
  }

  @Post(oneMessage('/reschedule'))
  async reschedule(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id, at } = readInput(RescheduleInput, request);
    await this.move(id, parseInstant(at, 'at'));
    this.responder.done(response);
  }

  @Post(oneMessage('/pause'))
  async pause(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id } = readInput(MessageInput, request);
    if (!(await this.statsCache.after(this.pitstop.pause({ id })))) throw notFound(id);
    this.responder.done(response);
  }

  @Post(oneMessage('/resume'))
  async resume(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id } = readInput(MessageInput, request);
    if (!(await this.statsCache.after(this.pitstop.resume({ id })))) throw notFound(id);
    this.responder.done(response);
  }

  @Post(oneMessage('/notify'))
  async notify(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const input = readInput(NoticeInput, request);
    const { id, name, noticeId } = input;
    const options = noticeId === undefined ? {} : { id: noticeId };
    const sent = this.pitstop.notify(id, name, valueOfNotice(input), options);
    if (!(await this.statsCache.after(sent))) throw notFound(id);
    this.responder.done(response);
  }

  private async find(id: string): Promise<MessageDetails> {
    const stored = await this.pitstop.get(id);
    if (!stored) throw notFound(id);
    return stored;
  }

  /** Moves a message to `at`, or else runs it now. */
  private async move(id: string, at?: number): Promise<void> {
    if ((await this.outlookOf(id, at)).expires) {
      throw new Refusal(
        HttpStatus.CONFLICT,
        `Message ${show(id)} would be past its expiresAfter, and a worker would drop it ` +
          'without running it, so it is left as it is.',
      );
    }
    const moved =
      at === undefined ? this.pitstop.runNow(id) : this.pitstop.reschedule(id, new Date(at));
    if (!(await this.statsCache.after(moved))) await this.refuseMove(id);
  }

  private async outlookOf(id: string, at?: number): Promise<ApiOutlook> {
    return (await this.outlooks.of(parseId(id), at)) ?? this.refuseMove(id);
  }

  /** Only the counts can tell whether a topic is paused when all its messages are dead. */
  private async withPauseOfDead(id: string, outlook: ApiOutlook): Promise<ApiOutlook> {
    const { state, topic } = await this.find(id);
    if (state !== 'dead' || outlook.waitsFor.includes('pause')) return outlook;
    const { topics } = (await this.statsCache.stats()).value;
    if (!topics.some((each) => each.topic === topic && each.paused)) return outlook;
    const others = outlook.waitsFor.filter((reason) => reason !== 'slot');
    return { ...outlook, waitsFor: ['pause', ...others] };
  }

  /** A message cannot move if it is not stored, or if it is running. */
  private async refuseMove(id: string): Promise<never> {
    await this.find(id);
    throw new Refusal(HttpStatus.CONFLICT, `Message ${show(id)} is running, so it cannot move.`);
  }
}

function notFound(id: string): Refusal {
  return new Refusal(HttpStatus.NOT_FOUND, `No message is stored with the id ${show(id)}.`);
}
