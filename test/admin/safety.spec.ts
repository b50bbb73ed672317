import { Inject, Injectable, Module, Scope, UnauthorizedException } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { of } from 'rxjs';
import { PitstopAdminModule } from '../../src/admin/index.js';
import { CHANGES, expectStatus, platforms, READS, serve } from './app.js';

@Module({ providers: [{ provide: 'KEY', useValue: 'open' }], exports: ['KEY'] })
class KeyModule {}

const keyOf = (context) => context.switchToHttp().getRequest().headers['x-key'];

@Injectable()
class KeyGuard {
  constructor(@Inject('KEY') private readonly key) {}
  canActivate(context) {
    return keyOf(context) === this.key;
  }
}

@Injectable({ scope: Scope.REQUEST })
class RequestGuard {
  constructor(@Inject(REQUEST) private readonly request) {}
  canActivate() {
    return this.request.headers['x-key'] === 'open';
  }
}

const yes = { canActivate: () => true };
const imports = [KeyModule];
const fromFactory = (guards, beside = {}) =>
  PitstopAdminModule.forRootAsync({ imports, useFactory: () => ({ guards }), ...beside });

const guarded = {
  'a class with dependencies': () => PitstopAdminModule.forRoot({ imports, guards: [KeyGuard] }),
  'a request-scoped class': () => PitstopAdminModule.forRoot({ guards: [RequestGuard] }),
  'an instance': () => PitstopAdminModule.forRoot({ guards: [yes, new KeyGuard('open')] }),
  'a class beside a factory': () => fromFactory([yes], { guards: [KeyGuard] }),
  'a promise from a factory': () =>
    fromFactory([yes, { canActivate: (context) => Promise.resolve(keyOf(context) === 'open') }]),
  'an observable from a factory': () =>
    fromFactory([{ canActivate: (context) => of(keyOf(context) === 'open') }]),
  'a guard, despite allowAnonymous': () =>
    PitstopAdminModule.forRoot({ guards: [new KeyGuard('open')], allowAnonymous: true }),
};

describe.each(platforms)('safety on %s', (platform) => {
  async function serveOne(admin) {
    const server = await serve({ platform, admin });
    await server.pitstop.store({ id: 'a' }, { in: '1h', keepResult: '1h' });
    const state = async () => [
      await server.pitstop.get('a'),
      (await server.pitstop.stats()).topics,
    ];
    const before = await state();
    return { ...server, expectNoChange: async () => expect(await state()).toEqual(before) };
  }

  it.each(Object.keys(guarded))('covers the page, its assets and the API with %s', async (kind) => {
    const { call, url, expectNoChange } = await serveOne(guarded[kind]());

    await expectStatus(call, [...READS, ...CHANGES], 403);
    expect((await fetch(`${url}/`)).status).toBe(403);
    await expectNoChange();
    await expectStatus(call, READS, 200, { headers: { 'x-key': 'open' } });
    await expectStatus(call, ['DELETE api/messages/a'], 204, { headers: { 'x-key': 'open' } });
  });

  it('lets a guard ask for a password', async () => {
    const canActivate = (context) => {
      context.switchToHttp().getResponse().header('WWW-Authenticate', 'Basic');
      throw new UnauthorizedException();
    };
    const { call } = await serveOne(PitstopAdminModule.forRoot({ guards: [{ canActivate }] }));

    const { status, headers } = await call('GET');

    expect([status, headers.get('www-authenticate')]).toEqual([401, 'Basic']);
  });

  it('refuses every change when read-only', async () => {
    const admin = PitstopAdminModule.forRoot({ allowAnonymous: true, readOnly: true });
    const { call, expectNoChange } = await serveOne(admin);

    await expectStatus(call, CHANGES, 403);
    await expectStatus(call, READS, 200);
    await expectNoChange();
  });

  it('refuses a change that a browser sends from another origin', async () => {
    const { call, origin, expectNoChange } = await serveOne();
    const foreign = [
      { 'sec-fetch-site': 'cross-site' },
      { 'sec-fetch-site': 'same-site', origin },
      { origin: 'https://example.com' },
      { origin: 'http://127.0.0.1:1' },
      { origin: 'null' },
    ];
    const own = [
      {},
      { origin },
      { 'sec-fetch-site': 'same-origin', origin: 'https://example.com' },
    ];

    for (const headers of foreign) await expectStatus(call, CHANGES, 403, { headers });
    await expectNoChange();
    await expectStatus(call, ['GET'], 200, { headers: foreign[0] });
    for (const headers of own) await expectStatus(call, [CHANGES[0]], 204, { headers });
  });

  it('sends a strict policy with every answer, and lets nothing be cached or sniffed', async () => {
    const { call } = await serveOne();

    for (const line of [...READS, 'GET api/messages/unknown']) {
      const { headers } = await call(line);
      const policy = headers.get('content-security-policy');
      expect(policy).toMatch(/^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/);
      expect(policy).not.toMatch(/unsafe|\*|:/);
      expect(headers.get('cache-control')).toBe('no-store');
      expect(headers.get('x-content-type-options')).toBe('nosniff');
    }
  });
});

describe('the boot', () => {
  const boot = async (admin) => serve({ admin: admin() });
  const failure = (text) => ({ code: 'PITSTOP_SETUP', message: expect.stringContaining(text) });

  it.each([
    [undefined, 'allowAnonymous: true'],
    [{}, 'allowAnonymous: true'],
    [{ guards: [] }, 'allowAnonymous: true'],
    [{ allowAnonymous: false }, 'allowAnonymous: true'],
    [{ allowAnonymous: 'false' }, 'allowAnonymous must be true or false'],
    [{ guards: KeyGuard }, 'guards must be an array'],
    [{ guards: [undefined] }, 'guards[0] must be a class or an instance'],
    [{ guards: [yes, KeyModule] }, 'guards[1] must be a class or an instance'],
    [{ guards: [() => true] }, 'guards[0] must be a class or an instance'],
    [{ guards: [yes], readonly: true }, '"readonly" is not known. Did you mean readOnly?'],
    [{ guards: [yes], readOnly: 'true' }, 'readOnly must be true or false'],
    [{ guards: [yes], redact: ['card'] }, 'redact must be a function'],
    ...['', '/', ':any', 'a/../b', 'a"b', 7].map((path) => [{ guards: [yes], path }, 'path must']),
  ])('fails on %j', async (options, text) => {
    const direct = () => PitstopAdminModule.forRoot(options);
    const made = () => PitstopAdminModule.forRootAsync({ useFactory: () => options ?? {} });

    await expect(boot(direct)).rejects.toMatchObject(failure(text));
    await expect(boot(made)).rejects.toMatchObject(failure(text));
  });

  it.each([
    [() => ({ guards: [KeyGuard] }), 'List it beside useFactory'],
    [() => undefined, 'useFactory must give an object'],
    [undefined, 'needs a useFactory'],
  ])('fails on a factory that cannot work (%#)', async (useFactory, text) => {
    const admin = () => PitstopAdminModule.forRootAsync({ useFactory });

    await expect(boot(admin)).rejects.toMatchObject(failure(text));
  });
});
