import type { Clock } from '../core/clock.js';
import type { PitstopEvents } from '../core/events.js';
import type { Uniques } from '../core/unique.js';
import type { Requests } from '../requests/requests.js';
import type { Background } from './background.js';
import type { EventBus } from './event-bus.js';
import type { Pipelines } from './pipelines.js';
import type { Routes } from './route.js';

/** The module's options that the engine uses. Durations are in milliseconds. */
export interface EngineSettings {
  concurrency: number;
  lockTime: number;
  drainTime: number;
  loopTime: number | undefined;
}

/** The dependencies that all stages share. None of them gives a stage access to another stage. */
export interface Shared {
  readonly requests: Requests;
  readonly clock: Clock;
  readonly events: PitstopEvents;
  readonly routes: Routes;
  readonly settings: EngineSettings;
  readonly pipelines: Pipelines;
  readonly background: Background;
  readonly eventBus: EventBus;
  /** Creates lease tokens. They share a prefix, which identifies this process as their holder. */
  readonly tokens: Uniques;
}
