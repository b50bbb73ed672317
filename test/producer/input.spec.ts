import { Type } from 'class-transformer';
import {
  IsString,
  registerDecorator,
  Validate,
  ValidateNested,
  ValidatorConstraint,
} from 'class-validator';
import { defineTopic, MemoryStorage } from '../../src/index.js';
import { at, boot, bootFake, deferred, handler, HOUR, MINUTE, offsets } from '../support/app.js';
import { backends } from '../support/backends.js';
import { itWithReleases, released } from '../support/released.js';

class Part {
  @IsString() name!: string;
}
class Machine {
  @ValidateNested() @Type(() => Part) part?: Part;
}
const machines = defineTopic('machines', Machine);

for (const { name, describe, create } of backends) {
  describe(`on ${name}`, () => {
    it.each([
      ['plain', 'default'],
      ['typed', machines],
    ])('a %s payload keeps keys with built-in names, such as `constructor`', async (_, topic) => {
      const seen = [];
      const providers = [handler(topic, (message) => seen.push(message))];
      const { pitstop, tester } = await bootFake({ providers, storage: (await create())() });
      const odd = {
        constructor: [{ a: 1 }, { name: 'b' }],
        toString: [{}],
        toBSON: 1,
        length: 2,
        hasOwnProperty: null,
        valueOf: {},
      };
      const message = { id: 'a', ...odd, part: { name: 'x', ...odd }, list: [odd] };
      for (const options of [{ in: '1h' }, { in: '1m' }])
        await pitstop.store(message, { topic, ...options });
      expect(JSON.stringify((await pitstop.get('a')).message)).toBe(JSON.stringify(message));
      await tester.advance('1m');
      expect(JSON.parse(JSON.stringify(seen))).toEqual([JSON.parse(JSON.stringify(message))]);
    });

    it('the `id` option sets the id of a message, and leaves its payload unchanged', async () => {
      const seen = [];
      const providers = [handler('default', (message, { id }) => seen.push([id, message]))];
      const { pitstop, tester } = await bootFake({ providers, storage: (await create())() });
      await pitstop.store({ id: 7 }, { id: 'day-before:7', in: '1m' });
      await pitstop.storeMany([
        { message: { id: { any: null } }, id: 8, in: '2m' },
        { message: {}, id: 'bare', in: '3m' },
      ]);
      await tester.advance('3m');
      expect(seen).toEqual([
        ['day-before:7', { id: 7 }],
        ['8', { id: { any: null } }],
        ['bare', {}],
      ]);
      for (const id of [null, '', 'pitstop:x']) {
        await expect(pitstop.store({}, { id })).rejects.toThrow('cannot be an `id`');
      }
    });
  });
}

it.each([
  [Promise.resolve(at(HOUR)), 'Is an `await` missing?'],
  [{ then() {} }, 'Is an `await` missing?'],
  [new Map([['in', '1h']]), 'must be an object'],
  [new Error('No date'), 'must be an object'],
])(
  'options that are %p are refused, and do not make the message due at once',
  async (options, cause) => {
    const { pitstop } = await bootFake();
    await expect(pitstop.store({}, options)).rejects.toThrow(cause);
    await expect(pitstop.storeMany([options])).rejects.toThrow(cause);
    await expect(pitstop.retryDead(options)).rejects.toThrow(cause);
    expect((await pitstop.list()).items).toEqual([]);
  },
);

describe.each([
  [{ cron: '0 12 * * ? *' }, 12 * MINUTE, "AWS's form"],
  [{ every: '1d', start: '2027-01-01T03:00:00+02:00[Europe/Paris]' }, HOUR, 'contradicts itself'],
])('the schedule %j, which only an earlier release accepts', (options, first, cause) => {
  const warning = expect.stringMatching(new RegExp(`^warn: .*${cause}`));

  itWithReleases('keeps running, with a warning, if it is stored already', async () => {
    const storage = new MemoryStorage();
    const tester = new released.PitstopTester({ now: at(0), storage });
    const before = await boot({ library: released, tester });
    await before.pitstop.store({ id: 'a' }, options);
    await before.close();

    const app = await bootFake({ storage, providers: [handler('default', () => {})] });
    await expect(app.pitstop.store({ id: 'b' }, options)).rejects.toThrow(cause);
    await app.pitstop.store({ id: 'a' }, options);
    expect(offsets(await app.tester.advance('1h'))).toEqual([first]);
    expect(app.logs).toContainEqual(warning);
  });

  it('keeps running, with a warning, if it is declared', async () => {
    const { tester, logs } = await bootFake({ providers: [handler('a', () => {}, options)] });
    expect(logs).toEqual([warning]);
    expect(offsets(await tester.advance('1h'))).toEqual([first]);
  });
});

it('warns once if a UTC offset with no time zone changes the day of the month', async () => {
  const { pitstop, logs } = await bootFake();
  for (const id of ['a', 'b'])
    await pitstop.store({ id }, { every: '1 month', start: '2090-03-01T00:00+01:00' });
  expect(logs).toEqual([expect.stringMatching(/^warn: .*counted in UTC/)]);
});

itWithReleases(
  'a backend with no `extend` refuses a cron pattern that needs it, and names the method',
  async () => {
    const { pitstop } = await bootFake({ storage: new released.MemoryStorage() });
    await expect(pitstop.store({}, { cron: '0 0 L-1 * *' })).rejects.toThrow('has no `extend`');
  },
);

describe.each(['marked', 'unmarked'])('an asynchronous constraint that is %s', (kind) => {
  async function start(check) {
    const calls = [];
    const validate = (value) => (calls.push(value), check(value));
    @ValidatorConstraint({ name: 'exists', async: true })
    class Exists {
      validate = validate;
      defaultMessage = () => 'no such user';
    }
    class Invite {
      user!: string;
    }
    if (kind === 'marked') Validate(Exists)(Invite.prototype, 'user');
    else {
      const validator = {
        validate: async (value) => validate(value),
        defaultMessage: () => 'no such user',
      };
      registerDecorator({ name: 'exists', target: Invite, propertyName: 'user', validator });
    }
    const topic = defineTopic('invite', Invite);
    return { calls, topic, ...(await bootFake({ providers: [handler(topic, () => {})] })) };
  }

  it('is checked at store, and never at delivery', async () => {
    const { pitstop, tester, topic, calls } = await start(async (user) => user === 'known');
    await expect(pitstop.store({ user: 'other' }, { topic })).rejects.toThrow(
      '`message.user`: no such user',
    );
    const entries = ['known', 'other'].map((user) => ({ message: { user }, topic }));
    await expect(pitstop.storeMany(entries)).rejects.toThrow('Entry 1 of storeMany');
    await pitstop.store({ user: 'known' }, { topic, in: '1m' });
    calls.length = 0;
    expect(await tester.advance('1m')).toMatchObject([{ outcome: 'acked' }]);
    expect(calls).toEqual([]);
  });

  it('is skipped with one warning if it cannot run', async () => {
    const { pitstop, topic, logs } = await start(() => {
      throw new TypeError('this.users is undefined');
    });
    for (const id of ['a', 'b']) await pitstop.store({ id, user: 'any' }, { topic, in: '1m' });
    expect(logs).toEqual([expect.stringMatching(/"exists" on Invite.user cannot run.*this.users/)]);
  });

  it('makes later calls for the same id wait for it', async () => {
    const answer = deferred();
    const { pitstop, topic } = await start(() => answer.promise);
    const calls = [
      pitstop.store({ id: 'a', user: 'any' }, { topic, in: '1m' }),
      pitstop.remove('a'),
    ];
    await pitstop.store({ id: 'b' }, { in: '1m' });
    answer.resolve(true);
    expect(await Promise.all(calls)).toMatchObject([{ id: 'a' }, true]);
  });
});

it('lastError and the log show every underlying error', async () => {
  const fail = () => {
    throw new Error('The webhook failed', {
      cause: new Error('fetch failed', { cause: 'ECONNRESET' }),
    });
  };
  const { pitstop, tester, logs } = await bootFake({ providers: [handler('default', fail)] });
  await pitstop.store({ id: 'a' }, {});
  await tester.advance(0);
  const chain = 'The webhook failed; caused by: fetch failed; caused by: ECONNRESET';
  expect((await pitstop.get('a')).lastError.message).toBe(chain);
  expect(logs).toEqual([expect.stringContaining(chain)]);
});
