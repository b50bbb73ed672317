import { Get, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import { PitstopService } from '../../pitstop.service.js';
import { ADMIN_SETTINGS, type Settings } from '../admin.options.js';
import { RefusalFilter } from '../refusal.filter.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiAccess, ApiForecast, ApiStats } from './api.types.js';
import { StatsCache, RANGES } from './stats-cache.js';
import { ForecastInput, NoInput, PauseInput, readInput, StatsInput } from './input.js';
import { iso } from './iso.js';
import { toTopic } from './views.js';

/** The routes for counts and forecasts, and for pausing or resuming a topic or a key. */
@UseFilters(RefusalFilter)
export class TopicsController {
  constructor(
    @Inject(ADMIN_SETTINGS) private readonly settings: Settings,
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  /** It reads no storage, so the page knows what to offer even during an outage. */
  @Get('api/access')
  access(@Req() request: AdminRequest, @Res() response: unknown): void {
    readInput(NoInput, request);
    this.responder.json(response, { readOnly: this.settings.readOnly } satisfies ApiAccess);
  }

  @Get('api/stats')
  async stats(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { maxAge } = readInput(StatsInput, request);
    const [{ value, age }, stranded] = await Promise.all([
      this.statsCache.stats(maxAge),
      this.statsCache.stranded(maxAge),
    ]);
    this.responder.json(response, {
      at: iso(value.at),
      age,
      readOnly: this.settings.readOnly,
      topics: value.topics.map((counts) => toTopic(counts, stranded)),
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
}

function targetOf({ topic, key }: PauseInput) {
  return key === undefined ? topic : { topic, key };
}
