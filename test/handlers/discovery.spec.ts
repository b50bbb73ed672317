import { Controller, Inject, Injectable, Module, Scope } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { AsyncLocalStorage } from 'node:async_hooks';
import { EMPTY, Subject, throwError } from 'rxjs';
import { OnDeferredMessage, SnoozeError, UnrecoverableError } from '../../src/index.js';
import { bootFake, handler, HELD, outcomes } from '../support/app.js';

let calls;
beforeEach(() => (calls = []));

/** Stores a message on each topic in order, and returns the calls that the handlers recorded. */
async function deliver(module, topics = ['a']) {
  const { pitstop, tester } = await bootFake(module);
  for (const topic of topics) {
    await pitstop.store({ id: topic }, { topic });
    await tester.advance(0);
  }
  return calls;
}

@Injectable()
class Base {
  @OnDeferredMessage('a')
  handle(_message, context) {
    calls.push(`${this.constructor.name} ${context.topic}`);
  }
}

describe('discovery', () => {
  it('finds providers and controllers, on the default topic with no argument', async () => {
    @Controller()
    class Web {
      @OnDeferredMessage()
      handle(message) {
        calls.push(`Web ${message.id}`);
      }
    }
    expect(await deliver({ providers: [Base], controllers: [Web] }, ['a', 'default'])).toEqual([
      'Base a',
      'Web default',
    ]);
  });

  it('calls a method with stacked decorators once for each message', async () => {
    class Stacked {
      @OnDeferredMessage('a')
      @OnDeferredMessage('a')
      @OnDeferredMessage('b')
      @OnDeferredMessage('*')
      handle(message) {
        calls.push(message.id);
      }
    }
    expect(await deliver({ providers: [Stacked] }, ['a', 'b', 'c'])).toEqual(['a', 'b', 'c']);
  });

  it('calls through a wrapping decorator, in either order', async () => {
    const Traced = (): MethodDecorator => (_, key, descriptor: any) => {
      const inner = descriptor.value;
      descriptor.value = function (...args) {
        calls.push(`span ${String(key)}`);
        return inner.apply(this, args);
      };
    };
    class Wrapped {
      @Traced()
      @OnDeferredMessage('a')
      outside() {}
      @OnDeferredMessage('b')
      @Traced()
      inside() {}
    }
    expect(await deliver({ providers: [Wrapped] }, ['a', 'b'])).toEqual([
      'span outside',
      'span inside',
    ]);
  });

  it('follows inheritance, where the nearest decorator counts', async () => {
    class Heir extends Base {}
    class Override extends Base {
      handle() {
        calls.push('override');
      }
    }
    class Moved extends Base {
      @OnDeferredMessage('b')
      handle(message, context) {
        super.handle(message, context);
      }
    }
    expect(await deliver({ providers: [Heir, Override, Moved] }, ['a', 'b'])).toEqual([
      'Heir a',
      'override',
      'Moved b',
    ]);
  });

  it('counts an alias, a passed-on instance and a class in two modules once', async () => {
    @Module({ providers: [Base] })
    class Feature {}
    const providers = [
      { provide: 'early', useFactory: (base) => base, inject: [Base] },
      Base,
      { provide: 'alias', useExisting: Base },
      { provide: 'odd', useValue: Object.create(null) },
      { provide: 'none', useValue: null },
    ];
    expect(await deliver({ imports: [Feature], providers })).toEqual(['Base a']);
  });

  it('finds handlers in factory and value providers', async () => {
    const providers = [
      { provide: 'made', useFactory: async () => new Base() },
      { provide: 'given', useValue: new Base() },
    ];
    expect(await deliver({ providers })).toEqual(['Base a', 'Base a']);
  });

  it('refuses a static method, and a topic that is undefined', async () => {
    class Static {
      @OnDeferredMessage('a')
      static handle() {}
    }
    await expect(deliver({ providers: [Static] })).rejects.toThrow(/Static.handle is static/);
    await expect(deliver({ providers: [handler(undefined, () => {})] })).rejects.toThrow(
      /Handler.handle: undefined cannot be a `topic`/,
    );
  });
});

describe('scope', () => {
  it('gives each delivery a fresh instance, also when the scope comes from a dependency', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Tenant {
      constructor(@Inject(REQUEST) readonly request) {}
    }
    @Injectable()
    class Scoped {
      private count = 0;
      constructor(@Inject(Tenant) private readonly tenant) {}
      @OnDeferredMessage('*')
      handle() {
        calls.push(`${this.tenant.request.message.id} ${++this.count}`);
      }
    }
    const providers = [Tenant, Scoped, { provide: 'alias', useExisting: Scoped }];
    expect(await deliver({ providers }, ['a', 'b'])).toEqual(['a 1', 'b 1']);
  });

  it.each([
    ['a transient class', { provide: Base, useClass: Base, scope: Scope.TRANSIENT }],
    [
      'a request-scoped factory',
      { provide: Base, useFactory: () => new Base(), scope: Scope.REQUEST },
    ],
  ])('works for %s', async (_, provider) => {
    expect(await deliver({ providers: [provider] })).toEqual(['Base a']);
  });

  it("does not leak the storing request's async context into a handler", async () => {
    const request = new AsyncLocalStorage();
    const { pitstop, tester } = await bootFake({
      providers: [handler('default', () => calls.push(request.getStore()))],
    });
    await tester.advance(0);
    await request.run('a user', () => pitstop.store({}, {}));
    await tester.advance(0);
    expect(calls).toEqual([undefined]);
  });
});

describe('emitting', () => {
  const run = async (handles, duration: any = 0) => {
    const { pitstop, tester } = await bootFake({
      providers: handles.map((handle) => handler('default', handle)),
    });
    await pitstop.store({}, {});
    return outcomes(await tester.advance(duration));
  };
  const throwing = (error) => () => {
    throw error;
  };

  it('calls every handler, and all of them again when one fails', async () => {
    const flaky = (_, { attempt }) => attempt === 1 && throwing('once')();
    expect(await run([flaky, () => calls.push('other')], '1m')).toEqual(['nacked', 'acked']);
    expect(calls).toEqual(['other', 'other']);
  });

  it('lets the most severe failure decide the outcome', async () => {
    const [snooze, fail, giveUp] = [new SnoozeError('1h'), undefined, new UnrecoverableError()].map(
      throwing,
    );
    expect(await run([() => {}, snooze])).toEqual(['snoozed']);
    expect(await run([snooze, fail])).toEqual(['nacked']);
    expect(await run([fail, giveUp])).toEqual(['dead']);
  });

  it('awaits an Observable to its end', async () => {
    expect(await run([() => EMPTY])).toEqual(['acked']);
    expect(await run([async () => throwError(() => 'no')])).toEqual(['nacked']);

    const subject = new Subject();
    const { pitstop, tester } = await bootFake({ providers: [handler('default', () => subject)] });
    await pitstop.store({}, {});
    await tester.advance(0, HELD);
    subject.next(1);
    expect(await tester.advance(0, HELD)).toEqual([]);
    subject.complete();
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  });
});
