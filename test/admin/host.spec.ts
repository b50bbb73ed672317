import { Controller, Get, Module, ValidationPipe, VersioningType } from '@nestjs/common';
import { map } from 'rxjs';
import { PitstopAdminModule } from '../../src/admin/index.js';
import { expectStatus, platforms, serve } from './app.js';

const open = (options) => PitstopAdminModule.forRoot({ allowAnonymous: true, ...options });

describe.each(platforms)('in an app on %s', (platform) => {
  it.each(['', '/', '?from=alert/'])('finds its assets under a prefix, at %j', async (end) => {
    const { url } = await serve({
      platform,
      admin: open({ path: '/ops/jobs/' }),
      path: '/v/ops/jobs',
      configure: (app) => {
        app.setGlobalPrefix('v');
        app.enableVersioning({ type: VersioningType.URI, defaultVersion: '1' });
      },
    });

    const html = await (await fetch(url + end)).text();
    const types = [];
    for (const [, link] of html.matchAll(/(?:src|href)="(.*?)"/g)) {
      const { headers } = await fetch(new URL(link, url + end));
      types.push(headers.get('content-type').split(';')[0]);
    }

    expect(types).toEqual(['image/svg+xml', 'text/css', 'text/javascript']);
  });

  it('is not changed by global pipes, interceptors and filters', async () => {
    const { call, pitstop } = await serve({
      platform,
      configure: (app) => {
        const strict = { whitelist: true, forbidNonWhitelisted: true, transform: true };
        app.useGlobalPipes(new ValidationPipe(strict));
        app.useGlobalInterceptors({
          intercept: (_, next) => next.handle().pipe(map((data) => ({ data }))),
        });
        app.useGlobalFilters({
          catch: (_, host) => host.switchToHttp().getResponse().status(418).send('teapot'),
        });
      },
    });
    await pitstop.store({ id: '007' }, { in: '1h' });

    const body = { at: '2100-01-01T00:00:00.000Z' };
    await expectStatus(call, ['POST api/messages/007/reschedule'], 204, { body });
    const { items } = (await call('GET api/messages?limit=1&idPrefix=00')).body;
    expect(items).toMatchObject([{ id: '007', dueAt: body.at }]);
    expect((await call('GET')).body).toMatch(/^<!doctype html>/);
    await expectStatus(call, ['GET api/messages?limit=x'], 400);
  });

  it('ignores a parameter in the global prefix', async () => {
    const configure = (app) => app.setGlobalPrefix(':tenant');
    const { call } = await serve({ platform, configure, path: '/acme/pitstop' });

    await expectStatus(call, ['GET', 'GET api/stats', 'GET api/messages'], 200);
  });

  it('stays behind a global guard', async () => {
    const configure = (app) => app.useGlobalGuards({ canActivate: () => false });
    const { call } = await serve({ platform, configure });

    await expectStatus(call, ['GET', 'GET api/stats'], 403);
  });

  it("leaves the app's own routes below its path alone", async () => {
    @Controller('pitstop')
    class OwnController {
      @Get('own')
      own() {
        return 'own';
      }
    }
    @Module({ controllers: [OwnController] })
    class OwnModule {}

    const { call } = await serve({ platform, imports: [OwnModule] });

    expect((await call('GET own')).body).toBe('own');
    await expectStatus(call, ['GET unknown', 'GET api/unknown'], 404);
  });

  it('needs no body parser', async () => {
    const { call } = await serve({ platform, appOptions: { bodyParser: false } });

    await expectStatus(call, ['POST api/pause?topic=email'], 204);
  });

  it('takes its settings from a factory', async () => {
    @Module({ providers: [{ provide: 'PATH', useValue: 'jobs' }], exports: ['PATH'] })
    class ConfigModule {}
    const admin = PitstopAdminModule.forRootAsync({
      imports: [ConfigModule],
      inject: ['PATH'],
      useFactory: (path) => Promise.resolve({ path, readOnly: true, allowAnonymous: true }),
    });

    const { call } = await serve({ platform, admin, path: '/jobs' });

    expect((await call('GET api/stats')).body.readOnly).toBe(true);
  });

  it('can be mounted twice, each with its own guards and settings', async () => {
    const { call } = await serve({
      platform,
      path: '',
      imports: [
        open({ path: 'view', readOnly: true }),
        open({ path: 'shut', guards: [{ canActivate: () => false }] }),
      ],
    });

    await expectStatus(call, ['POST pitstop/api/pause?topic=a'], 204);
    await expectStatus(call, ['GET view/api/stats'], 200);
    await expectStatus(call, ['POST view/api/pause?topic=a', 'GET shut/api/stats'], 403);
  });
});
