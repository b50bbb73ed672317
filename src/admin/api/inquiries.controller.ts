import { Get, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import { PitstopService } from '../../pitstop.service.js';
import { RefusalFilter } from '../refusal.filter.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiAttention, ApiTrend, ApiWorkers } from './api.types.js';
import { AttentionService } from './attention.js';
import { StatsCache, RANGES } from './stats-cache.js';
import {
  HistoryInput,
  PageInput,
  readInput,
  ReclaimInput,
  StatsInput,
  TrendInput,
} from './input.js';
import { iso } from './iso.js';
import { Lists } from './lists.js';
import { Schedules } from './schedules.js';
import { toGoneWorker } from './views.js';

/** The routes for concerns, history, trends, workers and schedules. */
@UseFilters(RefusalFilter)
export class InquiriesController {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(AttentionService) private readonly attention: AttentionService,
    @Inject(Lists) private readonly lists: Lists,
    @Inject(Schedules) private readonly schedules: Schedules,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/attention')
  async concerns(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const items = await this.attention.concerns(readInput(StatsInput, request).maxAge);
    this.responder.json(response, { items } satisfies ApiAttention);
  }

  @Get('api/history')
  async history(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    this.responder.json(response, await this.lists.history(readInput(HistoryInput, request)));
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
    const { maxAge } = readInput(StatsInput, request);
    const [live, stranded] = await Promise.all([
      this.pitstop.workers(),
      this.statsCache.stranded(maxAge),
    ]);
    const items = live.map((worker) => ({
      ...worker,
      startedAt: iso(worker.startedAt),
      seenAt: iso(worker.seenAt),
    }));
    this.responder.json(response, { items, gone: stranded.map(toGoneWorker) } satisfies ApiWorkers);
  }

  @Post('api/reclaim')
  async reclaim(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { worker } = readInput(ReclaimInput, request);
    const count = await this.statsCache.after(this.pitstop.reclaim({ worker }));
    this.responder.json(response, { count });
  }

  @Get('api/schedules')
  async listSchedules(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    this.responder.json(response, await this.schedules.page(readInput(PageInput, request)));
  }
}
