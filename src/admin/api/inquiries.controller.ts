import { Get, Inject, Req, Res, UseFilters } from '@nestjs/common';
import { PitstopService } from '../../pitstop.service.js';
import { RefusalFilter } from '../refusal.filter.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiAttention, ApiHistoryPage, ApiTrend, ApiWorkers } from './api.types.js';
import { AttentionService } from './attention.js';
import { StatsCache, RANGES } from './stats-cache.js';
import { HistoryInput, NoInput, PageInput, readInput, StatsInput, TrendInput } from './input.js';
import { iso } from './iso.js';
import { toAttempt } from './views.js';

/** The read-only routes for concerns, history, trends, workers and schedules. */
@UseFilters(RefusalFilter)
export class InquiriesController {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(AttentionService) private readonly attention: AttentionService,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/attention')
  async concerns(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const items = await this.attention.concerns(readInput(StatsInput, request).maxAge);
    this.responder.json(response, { items } satisfies ApiAttention);
  }

  @Get('api/history')
  async history(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const input = readInput(HistoryInput, request);
    const { items, cursor } = await this.pitstop.history(input);
    const attempts = items.map((item) => toAttempt(item, input.id !== undefined));
    this.responder.json(response, { items: attempts, cursor } satisfies ApiHistoryPage);
  }

  @Get('api/trend')
  async trend(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const input = readInput(TrendInput, request);
    const { value, age } = await this.statsCache.trend(input);
    const steps = value.map((step) => ({ ...step, from: iso(new Date(step.from)) }));
    this.responder.json(response, {
      age,
      step: RANGES[input.range].step,
      steps,
    } satisfies ApiTrend);
  }

  @Get('api/workers')
  async workers(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    readInput(NoInput, request);
    const items = (await this.pitstop.workers()).map((worker) => ({
      ...worker,
      startedAt: iso(worker.startedAt),
      seenAt: iso(worker.seenAt),
    }));
    this.responder.json(response, { items } satisfies ApiWorkers);
  }

  @Get('api/schedules')
  async schedules(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    this.responder.json(response, await this.attention.schedules(readInput(PageInput, request)));
  }
}
