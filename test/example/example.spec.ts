import { randomUUID } from 'node:crypto';
import { describeMongo, mongoUri } from '../support/mongo.js';
import { buildExample, ExampleApp } from './example-app.js';

let example;
const apps: ExampleApp[] = [];

function start(settings) {
  const app = new ExampleApp(example.folder, settings);
  apps.push(app);
  return app.ready();
}

const sqlite = () => ({ SQLITE_PATH: `${randomUUID()}.sqlite` });
const mongo = () => ({ MONGODB_URI: mongoUri() });

beforeAll(async () => {
  example = await buildExample();
}, 300_000);

afterAll(async () => {
  await Promise.all(apps.map((app) => app.kill('SIGKILL')));
  await example?.dispose();
});

describe('the example', () => {
  let app: ExampleApp;
  const find = async (id) =>
    (await app.request('GET', '/reminders')).body.items.find((item) => item.id === id);

  beforeAll(async () => {
    app = await start(sqlite());
  });

  it('delivers what it seeds, and keeps the schedule', async () => {
    await app.delivery('Welcome to Pitstop');
    expect(await find('stretch')).toMatchObject({ schedule: { every: '10 seconds' } });
  });

  it('serves the dashboard on loopback, at the address that it prints', async () => {
    const [, address] = await app.printed(/Dashboard: (\S+)/);
    const page = await fetch(address);

    expect(new URL(address).hostname).toBe('127.0.0.1');
    expect(page.status).toBe(200);
    expect(await page.text()).toContain('Pitstop');
  });

  it('accepts the request that it suggests', async () => {
    const [, path, json] = await app.printed(/curl http:\/\/[^/]+(\S+) .* -d '(.*)'/);
    const { status, body } = await app.request('POST', path, JSON.parse(json));

    expect(status).toBe(201);
    expect(await find(body.id)).toMatchObject({ message: { text: 'Tea is ready' } });
  });

  it('reschedules a reminder', async () => {
    await app.request('POST', '/reminders', { id: 'moved', text: 'Moved', in: '1 year' });
    const at = new Date().toISOString();

    expect((await app.request('PATCH', '/reminders/moved', { at })).status).toBe(204);
    expect((await app.delivery('Moved')).dueAt).toBe(at);
    expect((await app.request('PATCH', '/reminders/unknown', { at })).status).toBe(404);
  });

  it('cancels a reminder', async () => {
    await app.request('POST', '/reminders', { id: 'gone', text: 'Gone', cron: '0 9 * * *' });

    expect((await app.request('DELETE', '/reminders/gone')).status).toBe(204);
    expect(await find('gone')).toBeUndefined();
    expect((await app.request('DELETE', '/reminders/gone')).status).toBe(404);
  });

  it.each([
    [{ text: '', in: '1h' }, 'text'],
    [{ text: 'Bad', inn: '1h' }, 'inn'],
    [{ text: 'Bad', in: 'soon' }, 'soon'],
    [{ text: 'Bad', at: '2099-02-30T09:00Z' }, '2099-02-30'],
    [{ text: 'Bad', cron: '0 9 * * *', timeZone: 'Mars/Olympus' }, 'Mars/Olympus'],
    [{ text: 'Bad' }, 'undefined'],
  ])('answers %j with a 400 that names the cause', async (reminder, cause) => {
    const { status, body } = await app.request('POST', '/reminders', { id: 'bad', ...reminder });

    expect(status).toBe(400);
    expect(String(body.message)).toContain(cause);
    expect(await find('bad')).toBeUndefined();
  });
});

describe("the example's saga", () => {
  const linesOf = (app: ExampleApp) => app.output.match(/(?<=^Trip: ).*/gm);

  it('issues the tickets of a trip that is confirmed', async () => {
    const app = await start(sqlite());
    const { body } = await app.request('POST', '/trips', { city: 'Oslo' });

    expect((await app.request('POST', `/trips/${body.id}/confirm`)).status).toBe(202);
    await app.printed(/issued the tickets/);
    expect(linesOf(app)).toEqual([
      'booked a flight to Oslo',
      'booked a hotel in Oslo',
      'issued the tickets for Oslo',
    ]);
    await app.printed(/Sale: sent the receipt for Oslo/);
    await app.printed(/Sale: added the miles for Oslo/);
    expect((await app.request('POST', '/trips/unknown/confirm')).status).toBe(404);
    expect((await app.request('DELETE', '/trips/unknown')).status).toBe(404);
    await app.kill('SIGTERM');
  });

  it('gives the flight back in the request that it suggests, which finds no hotel', async () => {
    const app = await start(sqlite());
    const [, json] = await app.printed(/curl \S+\/trips .* -d '(.*)'/);
    await app.request('POST', '/trips', JSON.parse(json));

    await app.printed(/ERROR.*Atlantis has no hotel/);
    await app.printed(/gave back/);
    expect(linesOf(app)).toEqual(['booked a flight to Atlantis', 'gave back a flight to Atlantis']);
    await app.kill('SIGTERM');
  });

  it('undoes a cancelled trip after a restart, the latest booking first', async () => {
    const settings = sqlite();
    const first = await start(settings);
    const { body } = await first.request('POST', '/trips', { city: 'Rome' });
    await first.printed(/booked a hotel/);
    await first.kill('SIGTERM');

    const second = await start(settings);
    expect((await second.request('DELETE', `/trips/${body.id}`)).status).toBe(202);
    await second.printed(/gave back a flight/);
    expect(linesOf(second)).toEqual(['gave back a hotel in Rome', 'gave back a flight to Rome']);
    await second.kill('SIGTERM');
  });
});

for (const [name, describeOn, settingsFor] of [
  ['SQLite', describe, sqlite],
  ['MongoDB', describeMongo, mongo],
] as const) {
  describeOn(`the example on ${name}`, () => {
    it('delivers a reminder on time although it was killed in between', async () => {
      const settings = settingsFor();
      const first = await start(settings);
      const { body } = await first.request('POST', '/reminders', { text: 'Survivor', in: '8s' });
      await first.kill('SIGKILL');

      const second = await start(settings);
      const dueOrBack = Math.max(Date.parse(body.dueAt), Date.now());
      const { at, dueAt } = await second.delivery('Survivor');
      await second.kill('SIGTERM');

      expect(dueAt).toBe(body.dueAt);
      expect(Date.parse(at)).toBeGreaterThanOrEqual(Date.parse(dueAt));
      // Wide enough for a busy machine, and far below MongoDB's leasing loop of 30 to 90 seconds.
      expect(Date.parse(at) - dueOrBack).toBeLessThan(10_000);
      expect(first.output).not.toContain('Survivor');
      expect(second.output.match(/Survivor/g)).toHaveLength(1);
    });
  });
}
