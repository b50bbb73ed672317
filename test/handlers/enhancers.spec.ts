import {
  Catch,
  Inject,
  Injectable,
  Scope,
  SetMetadata,
  UseFilters,
  UseGuards,
  UseInterceptors,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import { APP_FILTER, APP_GUARD, APP_INTERCEPTOR, APP_PIPE, Reflector, REQUEST } from '@nestjs/core';
import { IsEmail } from 'class-validator';
import { catchError, EMPTY, of, tap } from 'rxjs';
import {
  OnDeferredMessage,
  PitstopError,
  SnoozeError,
  UnrecoverableError,
} from '../../src/index.js';
import { bootFake, handler } from '../support/app.js';

let calls;
beforeEach(() => (calls = []));

async function deliver(module, message = {}) {
  const { pitstop, tester, logs } = await bootFake(module);
  const { id } = await pitstop.store(message, {});
  const [happened] = await tester.advance(0);
  return { ...happened, logs, stored: await pitstop.get(id) };
}

/** Builds a handler that has these decorators on its method. */
function decorated(decorators, handle = (..._: any[]): any => calls.push('handler')) {
  const Handler = handler('default', handle);
  const descriptor = Object.getOwnPropertyDescriptor(Handler.prototype, 'handle');
  for (const decorate of decorators) decorate(Handler.prototype, 'handle', descriptor);
  return { providers: [Handler] };
}

const boom = () => Promise.reject(new Error('boom'));

it('runs the enhancers of the class and the method, in order, with their metadata', async () => {
  @Injectable()
  class Guard {
    constructor(@Inject(Reflector) private readonly reflector) {}
    canActivate(host) {
      const role = this.reflector.get('role', host.getHandler());
      const where = `${host.getClass().name}.${host.getHandler().name}`;
      return (
        calls.push(`guard ${host.getType()} ${where} ${role} ${host.getArgByIndex(1).topic}`) > 0
      );
    }
  }
  const interceptor = {
    intercept: (_, next) => (
      calls.push('before'),
      next.handle().pipe(tap(() => calls.push('after')))
    ),
  };
  @UseGuards(Guard)
  class Jobs {
    @OnDeferredMessage()
    @SetMetadata('role', 'admin')
    @UseInterceptors(interceptor)
    @UsePipes({ transform: (message) => message.n + 1 })
    run(message, context) {
      calls.push(`handler ${message} ${context.attempt}`);
      return EMPTY;
    }
  }
  expect(await deliver({ providers: [Jobs] }, { n: 1 })).toMatchObject({ outcome: 'acked' });
  expect(calls).toEqual(['guard pitstop Jobs.run admin default', 'before', 'handler 2 1', 'after']);
});

it('lets ValidationPipe check the message by its parameter type', async () => {
  class Email {
    @IsEmail() to: string;
  }
  class Mailer {
    @OnDeferredMessage()
    @UsePipes(new ValidationPipe({ transform: true }))
    send(message: Email) {
      calls.push(message instanceof Email);
    }
  }
  const refused = await deliver({ providers: [Mailer] }, { to: 'nobody' });
  expect(refused.stored.lastError.message).toContain('to must be an email');
  await deliver({ providers: [Mailer] }, { to: 'a@example.com' });
  expect(calls).toEqual([true]);
});

it('injects the delivery into a request-scoped guard', async () => {
  @Injectable({ scope: Scope.REQUEST })
  class Guard {
    constructor(@Inject(REQUEST) private readonly request) {}
    canActivate = () => this.request.message.allowed;
  }
  expect((await deliver(decorated([UseGuards(Guard)]), { allowed: true })).outcome).toBe('acked');
  expect((await deliver(decorated([UseGuards(Guard)]), { allowed: false })).outcome).toBe('nacked');
  expect(calls).toEqual(['handler']);
});

it.each([
  ['returns a value', () => 'handled'],
  ['returns nothing', () => {}],
  ['is async', async () => {}],
])('a filter that %s sees the failure, which stays a nack', async (_, result) => {
  @Catch()
  class Filter {
    catch(error, host) {
      calls.push(`${error.message} ${host.getType()}`);
      return result();
    }
  }
  const { outcome, stored } = await deliver(decorated([UseFilters(Filter)], boom));
  expect([outcome, stored.lastError.message, calls]).toEqual(['nacked', 'boom', ['boom pitstop']]);
});

it('a filter can throw another error, and only an interceptor can ack a failure', async () => {
  const giveUp = { catch: () => Promise.reject(new UnrecoverableError()) };
  expect((await deliver(decorated([UseFilters(giveUp)], boom))).outcome).toBe('dead');
  const forgive = { intercept: (_, next) => next.handle().pipe(catchError(() => of(null))) };
  const { outcome } = await deliver(decorated([UseInterceptors(forgive)], boom));
  expect(outcome).toBe('acked');
});

it('a failure that no filter catches is logged once', async () => {
  const { logs } = await deliver(decorated([UseGuards({ canActivate: () => false })]));
  expect(logs).toEqual([expect.stringMatching(/^warn: .*Forbidden/)]);
});

it.each([
  [false, ['own guard']],
  [true, ['guard', 'own guard', 'interceptor', 'pipe', 'filter']],
])('with globalEnhancers: %s, the enhancers that run are %j', async (globalEnhancers, expected) => {
  const { providers } = decorated(
    [UseGuards({ canActivate: () => calls.push('own guard') > 0 })],
    boom,
  );
  const globals = [
    { provide: APP_GUARD, useValue: { canActivate: () => calls.push('guard') > 0 } },
    {
      provide: APP_INTERCEPTOR,
      useValue: { intercept: (_, next) => (calls.push('interceptor'), next.handle()) },
    },
    { provide: APP_PIPE, useValue: { transform: (value) => (calls.push('pipe'), value) } },
    { provide: APP_FILTER, useValue: { catch: () => calls.push('filter') } },
  ];
  const { outcome } = await deliver({
    options: { globalEnhancers },
    providers: [...providers, ...globals],
  });
  expect([outcome, calls]).toEqual(['nacked', expected]);
});

describe('a snooze', () => {
  const snooze = () => Promise.reject(new SnoozeError('1h'));
  const passOn = { intercept: (_, next) => next.handle() };
  const filterOf = (name, ...types) => {
    @Catch(...types)
    class Filter {
      catch() {
        calls.push(name);
      }
    }
    return new Filter();
  };

  it('is not logged, and no filter for all errors sees it', async () => {
    const filters = [filterOf('all'), filterOf('errors', Error), filterOf('own', PitstopError)];
    const module = decorated([UseInterceptors(passOn), UseFilters(...filters)], snooze);
    expect(await deliver(module)).toMatchObject({ outcome: 'snoozed', logs: [] });
    expect(calls).toEqual([]);
  });

  it('reaches a filter that names it, even behind one for all errors', async () => {
    const filters = UseFilters(filterOf('named', TypeError, SnoozeError), filterOf('all'));
    const happened = await deliver(decorated([filters], snooze));
    expect(happened).toMatchObject({ outcome: 'snoozed', logs: [] });
    expect(calls).toEqual(['named']);
  });

  it('can be thrown by a filter for all errors', async () => {
    const happened = await deliver(decorated([UseFilters({ catch: snooze })], boom));
    expect(happened).toMatchObject({ outcome: 'snoozed', logs: [] });
  });

  it('differs from a failure, which is logged once whatever sees it', async () => {
    for (const enhancer of [UseInterceptors(passOn), UseFilters(filterOf('all'))]) {
      const { logs } = await deliver(decorated([enhancer], boom));
      expect(logs).toEqual([expect.stringMatching(/^warn: .*boom/)]);
    }
    expect(calls).toEqual(['all']);
  });
});
