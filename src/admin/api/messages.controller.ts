import { Delete, Get, HttpStatus, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import { show } from '../../core/message/show.js';
import { parseInstant } from '../../core/schedule/instant.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import type { MessageDetails } from '../../producer/types.js';
import { RefusalFilter } from '../refusal.filter.js';
import { Refusal } from '../refusal.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiMessagePage } from './api.types.js';
import { AttentionService } from './attention.js';
import { StatsCache } from './stats-cache.js';
import { ListInput, MessageInput, NoticeInput, readInput, RescheduleInput } from './input.js';
import { toMessage, toRow } from './views.js';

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
    @Inject(AttentionService) private readonly attention: AttentionService,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/messages')
  async list(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { items, cursor } = await this.pitstop.list(readInput(ListInput, request));
    this.responder.json(response, { items: items.map(toRow), cursor } satisfies ApiMessagePage);
  }

  @Get(oneMessage())
  async get(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const stored = await this.find(readInput(MessageInput, request).id);
    const recurs = stored.schedule && stored.state !== 'dead';
    const upcoming = recurs ? this.pitstop.upcoming(stored, UPCOMING) : [];
    const workers = await this.attention.workers();
    const handlerHasSteps = this.runtime.handlerRegistry.get(stored.topic)?.steps === true;
    const now = this.pitstop.now();
    this.responder.json(response, toMessage(stored, { upcoming, workers, handlerHasSteps, now }));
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
    await this.move(id, this.pitstop.runNow(id));
    this.responder.done(response);
  }

  @Post(oneMessage('/retry'))
  async retry(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id, state } = await this.find(readInput(MessageInput, request).id);
    if (state !== 'dead') {
      throw new Refusal(HttpStatus.CONFLICT, `Message ${show(id)} is ${state}, not dead.`);
    }
    await this.move(id, this.pitstop.runNow(id));
    this.responder.done(response);
  }

  @Post(oneMessage('/reschedule'))
  async reschedule(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { id, at } = readInput(RescheduleInput, request);
    await this.move(id, this.pitstop.reschedule(id, new Date(parseInstant(at, 'at'))));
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
    const { id, name, value } = readInput(NoticeInput, request);
    if (!(await this.statsCache.after(this.pitstop.notify(id, name, value)))) throw notFound(id);
    this.responder.done(response);
  }

  private async find(id: string): Promise<MessageDetails> {
    const stored = await this.pitstop.get(id);
    if (!stored) throw notFound(id);
    return stored;
  }

  /** The service returns `false` both for an unknown id and for a running message. */
  private async move(id: string, moved: Promise<boolean>): Promise<void> {
    if (await this.statsCache.after(moved)) return;
    await this.find(id);
    throw new Refusal(HttpStatus.CONFLICT, `Message ${show(id)} is running, so it cannot move.`);
  }
}

function notFound(id: string): Refusal {
  return new Refusal(HttpStatus.NOT_FOUND, `No message is stored with the id ${show(id)}.`);
}
