import { Delete, Get, HttpStatus, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import type { TopicLimits } from '../../core/limits.js';
import { show } from '../../core/message/show.js';
import { PitstopService } from '../../pitstop.service.js';
import { RefusalFilter } from '../refusal.filter.js';
import { Refusal } from '../refusal.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiOverridePage, ApiPausedKeys, ApiSubscriptions } from './api.types.js';
import { ifSupported } from './if-supported.js';
import {
  LimitsInput,
  NoInput,
  PageInput,
  PauseInput,
  readInput,
  TopicInput,
  UnsubscribeInput,
} from './input.js';
import { iso } from './iso.js';
import { StatsCache } from './stats-cache.js';

/** The routes for what is set on a topic: paused keys, overridden limits and subscribers. */
@UseFilters(RefusalFilter)
export class ControlsController {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/paused-keys')
  async pausedKeys(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { topic, maxAge } = readInput(TopicInput, request);
    const { lines, partial } = await this.statsCache.pausedKeys(maxAge);
    const items = lines.filter((line) => line.topic === (topic ?? line.topic));
    this.responder.json(response, { items, partial } satisfies ApiPausedKeys);
  }

  @Get('api/limits')
  async overrides(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const page = await this.pitstop.listLimits(readInput(PageInput, request));
    const items = page.items.map((each) => ({ ...each, setAt: iso(each.setAt) }));
    this.responder.json(response, { items, cursor: page.cursor } satisfies ApiOverridePage);
  }

  @Post('api/limits')
  async override(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { concurrency, rate, ...target } = readInput(LimitsInput, request);
    await this.setLimits(target, { concurrency, rate } as TopicLimits);
    this.responder.done(response);
  }

  @Delete('api/limits')
  async endOverride(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    await this.setLimits(readInput(PauseInput, request), null);
    this.responder.done(response);
  }

  @Get('api/subscriptions')
  async subscriptions(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    readInput(NoInput, request);
    const items = (await ifSupported(this.pitstop.subscriptions())) ?? [];
    this.responder.json(response, { items } satisfies ApiSubscriptions);
  }

  @Post('api/unsubscribe')
  async unsubscribe(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { topic, subscriber } = readInput(UnsubscribeInput, request);
    if (!(await this.statsCache.after(this.pitstop.unsubscribe(topic, subscriber)))) {
      const problem = `The topic ${show(topic)} has no subscriber ${show(subscriber)}.`;
      throw new Refusal(HttpStatus.NOT_FOUND, problem);
    }
    this.responder.done(response);
  }

  private setLimits({ topic, key }: PauseInput, limits: TopicLimits | null): Promise<void> {
    const target = key === undefined ? { topic } : { topic, key };
    return this.statsCache.after(this.pitstop.setLimits(target, limits));
  }
}
