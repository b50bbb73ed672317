import { bootFake, deferred, HELD } from '../support/app.js';
import { fetched, provide, type Runs } from './support.js';

/** The guides on subscribers, results, deaths and tenants. */
export const events: Runs = {
  async 'subscribers 1'(load) {
    const { example, sent, lines, advance } = await provide(load, (n) => (n < 2 ? 503 : 200));
    const order = { number: 7, customer: 'c1' };
    await example.paid(order);
    await advance('1h');
    expect([lines, sent]).toMatchObject([['Sending the receipt for order 7'], [order]]);
  },

  async 'results 1'(load) {
    const { ExportsController, Exporter } = await load();
    const [reached, released] = [deferred(), deferred()];
    fetched((call) => (call === 4 ? (reached.resolve(), released.promise) : 200));
    const { app, tester } = await bootFake({
      controllers: [ExportsController],
      providers: [Exporter],
    });
    const controller = app.get(ExportsController);
    const request = async (method, ...args) => {
      let code;
      const body = await controller[method](...args, { status: (given) => (code = given) });
      return { code, ...body };
    };
    const url = expect.stringContaining('https://reports.example/');
    expect(await request('begin')).toEqual({ code: 200, url });

    const slow = request('begin');
    await reached.promise;
    await tester.advance('11s', HELD);
    const { poll, ...waiting } = await slow;
    expect(waiting).toEqual({ code: 202, progress: { page: 1, of: 3 } });
    released.resolve(200);
    await tester.advance('1s');
    expect(await request('poll', poll.split('/')[2])).toEqual({ code: 200, url });
    await expect(request('poll', 'unknown')).rejects.toMatchObject({ status: 404 });
  },

  async 'deaths 1'(load) {
    const { pitstop, lines, advance } = await provide(load, () => 402);
    await pitstop.store({ number: 7 }, { topic: 'invoice' });
    await advance('1h');
    expect(lines).toEqual(['Invoice 7 failed 5 times: HTTP 402']);
  },

  async 'tenants 1'(load) {
    const { AppModule, Webhooks, request } = await load();
    const urls = [];
    fetched((_, url) => (urls.push(url), 200));
    const { app, pitstop, tester } = await bootFake({ imports: [AppModule], options: null });
    const webhooks = app.get(Webhooks);
    await webhooks.setPlan('big', 'pro');
    for (const tenant of ['small', 'big']) {
      const plan = () => webhooks.plan({ email: `user@${tenant}.example` });
      for (let count = 0; count < 5; count++) await request.run({ tenant }, plan);
    }
    await tester.advance('30s');
    const countsOf = async (tenant) => {
      const { open, past } = await webhooks.overview(tenant);
      const sent = urls.filter((url) => url.endsWith(`/${tenant}`));
      return { open: open.items.length, past: past.items.length, sent: sent.length };
    };
    expect(await countsOf('small')).toEqual({ open: 3, past: 2, sent: 2 });
    expect(await countsOf('big')).toEqual({ open: 0, past: 5, sent: 5 });

    await webhooks.erase('big');
    expect((await pitstop.listLimits()).items).toEqual([]);
    expect(await countsOf('big')).toEqual({ open: 0, past: 0, sent: 5 });
    expect(await countsOf('small')).toEqual({ open: 3, past: 2, sent: 2 });
  },
};
