import {
  Catch,
  Inject,
  Injectable,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { OnDeferredMessage } from '../../src/index.js';
import { bootFake, outcomes } from '../support/app.js';

@Injectable()
class Trail {
  readonly steps = [];
}

@Injectable()
class Guard {
  constructor(@Inject(Trail) private readonly trail: Trail) {}
  canActivate(host) {
    this.trail.steps.push('guard');
    return host.getArgByIndex(0).allowed;
  }
}

@Injectable({ scope: Scope.REQUEST })
class Tenant {
  constructor(@Inject(REQUEST) readonly request) {}
}

@Injectable()
class Interceptor {
  constructor(
    @Inject(Trail) private readonly trail: Trail,
    @Inject(Tenant) private readonly tenant: Tenant,
  ) {}
  intercept(_, next) {
    this.trail.steps.push(`interceptor ${this.tenant.request.message.id}`);
    return next.handle();
  }
}

class Pipe {
  transform = (message) => ({ ...message, piped: true });
}

@Catch()
class Filter {
  constructor(@Inject(Trail) private readonly trail: Trail) {}
  catch() {
    this.trail.steps.push('filter');
  }
}

const seen = [];

@UseGuards(Guard)
class Handlers {
  @OnDeferredMessage('static', { retry: { attempts: 1 } })
  @UsePipes(Pipe)
  @UseFilters(Filter)
  plain(message) {
    seen.push(message);
  }

  @OnDeferredMessage('scoped')
  @UseInterceptors(Interceptor)
  scoped() {}
}

describe.each([
  ['useFactory', () => ({ provide: Handlers, useFactory: () => new Handlers() })],
  [
    'useFactory under a name',
    () => ({ provide: 'handlers', useFactory: async () => new Handlers() }),
  ],
  ['useValue', () => ({ provide: 'handlers', useValue: new Handlers() })],
  ['useClass', () => ({ provide: 'handlers', useClass: Handlers })],
])('a handler from %s', (_, provider) => {
  const start = () => bootFake({ providers: [Trail, Tenant, provider()] });

  it('runs its guard, pipe and filter, with their dependencies injected', async () => {
    const { app, pitstop, tester } = await start();
    await pitstop.store({ id: 'a', allowed: false }, { topic: 'static' });
    await pitstop.store({ id: 'b', allowed: true }, { topic: 'static', in: 1 });
    expect(outcomes(await tester.advance(1))).toEqual(['dead', 'acked']);
    expect(app.get(Trail).steps).toEqual(['guard', 'filter', 'guard']);
    expect(seen.splice(0)).toEqual([{ id: 'b', allowed: true, piped: true }]);
  });

  it('gets a new instance of a request-scoped interceptor for each delivery', async () => {
    const { app, pitstop, tester } = await start();
    await pitstop.store({ id: 'a', allowed: true }, { topic: 'scoped' });
    await pitstop.store({ id: 'b', allowed: true }, { topic: 'scoped', in: 1 });
    await tester.advance(1);
    expect(app.get(Trail).steps).toEqual(['guard', 'interceptor a', 'guard', 'interceptor b']);
  });
});

it('the boot fails if the guard of a handler from a custom provider cannot be instantiated', async () => {
  const providers = [{ provide: 'handlers', useValue: new Handlers() }];
  await expect(bootFake({ providers })).rejects.toThrow(/can't resolve dependencies/);
});
