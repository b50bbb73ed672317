// node filters.js
// Runs a handler that snoozes and then fails, and prints who saw which error as JSON. Pitstop
// patches a part of Nest for this, so it is checked on each version of Nest.
import {
  type CallHandler,
  Catch,
  type ExceptionFilter,
  type ExecutionContext,
  Injectable,
  Module,
  type NestInterceptor,
  UseFilters,
  UseInterceptors,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  OnDeferredMessage,
  PitstopEvents,
  PitstopModule,
  PitstopService,
  SnoozeError,
} from 'nestjs-pitstop';

const filtered: string[] = [];
const logged: string[] = [];

@Catch()
class CatchAll implements ExceptionFilter {
  catch(error: Error) {
    filtered.push(error.message);
  }
}

class PassThrough implements NestInterceptor {
  intercept(_context: ExecutionContext, next: CallHandler) {
    return next.handle();
  }
}

@Injectable()
class Flaky {
  private readonly errors = [new SnoozeError(1), new Error('The printer is on fire')];

  @OnDeferredMessage('flaky', { retry: { delays: [1] } })
  @UseFilters(CatchAll)
  @UseInterceptors(PassThrough)
  handle() {
    const error = this.errors.shift();
    if (error) throw error;
  }
}

@Module({ imports: [PitstopModule.forRoot({ type: 'memory' })], providers: [Flaky] })
class RootModule {}

async function main() {
  const record = (message: unknown) => void logged.push(String(message));
  const logger = { log() {}, warn: record, error: record };
  const app = await NestFactory.createApplicationContext(RootModule, { logger });
  const acked = new Promise((resolve) => app.get(PitstopEvents).on('acked', resolve));
  await app.get(PitstopService).store({}, { topic: 'flaky' });
  await acked;
  await app.close();
  console.log(JSON.stringify({ filtered, logged }));
}

void main();
