import { Get, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import { PitstopService } from '../../pitstop.service.js';
import { ADMIN_SETTINGS, type Settings } from '../admin.options.js';
import { RefusalFilter } from '../refusal.filter.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiForecast, ApiStats } from './api.types.js';
import { StatsCache, RANGES } from './stats-cache.js';
import { ForecastInput, PauseInput, readInput, RetryDeadInput, StatsInput } from './input.js';
import { iso } from './iso.js';
import { toTopic } from './views.js';

/** The routes for counts and forecasts, and for pausing, resuming or retrying a topic or a key. */
@UseFilters(RefusalFilter)
export class TopicsController {
  constructor(
    @Inject(ADMIN_SETTINGS) private readonly settings: Settings,
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/stats')
  async stats(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { value, age } = await this.statsCache.stats(readInput(StatsInput, request).maxAge);
    this.responder.json(response, {
      at: iso(value.at),
      age,
      readOnly: this.settings.readOnly,
      topics: value.topics.map(toTopic),
      pastTopics: value.pastTopics,
    } satisfies ApiStats);
  }

  @Get('api/forecast')
  async forecast(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const input = readInput(ForecastInput, request);
    const { value, age } = await this.statsCache.forecast(input);
    this.responder.json(response, {
      age,
      step: RANGES[input.range].step,
      steps: value.map(({ from, count }) => ({ from: iso(from), count })),
    } satisfies ApiForecast);
  }

  @Post('api/pause')
  async pause(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    await this.statsCache.after(this.pitstop.pause(targetOf(readInput(PauseInput, request))));
    this.responder.done(response);
  }

  @Post('api/resume')
  async resume(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    await this.statsCache.after(this.pitstop.resume(targetOf(readInput(PauseInput, request))));
    this.responder.done(response);
  }

  @Post('api/retry-dead')
  async retryDead(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { topic, idPrefix, key } = readInput(RetryDeadInput, request);
    const filter = {
      topic,
      ...(idPrefix !== undefined && { idPrefix }),
      ...(key !== undefined && { key }),
    };
    const count = await this.statsCache.after(this.pitstop.retryDead(filter));
    this.responder.json(response, { count });
  }
}

function targetOf({ topic, key }: PauseInput) {
  return key === undefined ? topic : { topic, key };
}
