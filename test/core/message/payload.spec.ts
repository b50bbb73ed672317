import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { jest } from '@jest/globals';
import dayjs from 'dayjs';
import fc from 'fast-check';
import { DateTime } from 'luxon';
import mongoose from 'mongoose';
import { BSON, decodePayload, encodePayload } from '../../../src/core/message/bson.js';
import { parseId } from '../../../src/core/message/id.js';
import { fromPayload, toPayload } from '../../../src/core/message/payload.js';
import { refusalOf } from '../schedule/support.js';

const MiB = 2 ** 20;
const HEX = '65a1b2c3d4e5f60718293a4b';
const objectId = new BSON.ObjectId(HEX);
const decimal = BSON.Decimal128.fromString('19.990');

function roundTrip(message: unknown) {
  const { payload, size } = toPayload(message, MiB);
  const bytes = encodePayload(payload);
  expect(size).toBe(bytes.length);
  return fromPayload(decodePayload(bytes)!);
}

const refusal = (message: unknown) => refusalOf(() => toPayload(message, MiB));

function nest(levels: number) {
  let value = {};
  while (--levels > 0) value = { a: value };
  return value;
}

describe('a message comes back', () => {
  it('equal, types and all, and is stored as it is', () => {
    const message = {
      id: 7,
      date: new Date('2027-01-01T00:00Z'),
      objectId,
      decimal,
      buffer: Buffer.from([0, 255]),
      bigints: [5n, -(2n ** 63n), 2n ** 63n - 1n],
      numbers: [0, -0, 2 ** 31, -(2 ** 31), 2 ** 53, 0.1],
      odd: { 'a.b': 1, $set: {}, note: '$x', '': [], $id: 1, constructor: null, toBSON: 1 },
      text: ['', 'a\0b', '\ufeff\ufffd😀', 'pitstop:x'],
    };
    expect(roundTrip(message)).toStrictEqual(message);
    expect(toPayload(message, MiB).payload).toStrictEqual(message);
  });

  it.each([
    [
      { $ref: 'users', $id: 1 },
      { 'pitstop:"$ref"': 'users', $id: 1 },
    ],
    [{ _bsontype: 'ObjectId' }, { 'pitstop:"_bsontype"': 'ObjectId' }],
    [JSON.parse('{"__proto__":{"a":1}}'), { 'pitstop:"__proto__"': { a: 1 } }],
    [{ 'a\0': 1 }, { 'pitstop:"a\\u0000"': 1 }],
    [{ '\ud83d': ['cut \ud83d'] }, { 'pitstop:"\\ud83d"': ['pitstop:"cut \\ud83d"'] }],
    [{ 'pitstop:"a"': 'pitstop:"' }, { 'pitstop:"pitstop:\\"a\\""': 'pitstop:"pitstop:\\""' }],
  ])('with %j, which is stored escaped', (value, stored) => {
    expect(toPayload({ value }, MiB).payload.value).toStrictEqual(stored);
    const message = { ...value, id: 'a', value };
    expect(JSON.stringify(roundTrip(message))).toBe(JSON.stringify(message));
  });

  it('as it is when an escape was damaged by hand', () => {
    expect(fromPayload({ text: 'pitstop:"open' })).toEqual({ text: 'pitstop:"open' });
  });

  it('plain from class instances, without undefined properties', () => {
    class Order {
      note = undefined;
      bare = Object.assign(Object.create(null), { a: 1 });
      get id() {
        return 12;
      }
    }
    const plain = { bare: { a: 1 } };
    expect(roundTrip(new Order())).toStrictEqual({ ...plain, id: 12 });
    expect(roundTrip({ id: 1, all: [new Order()] })).toStrictEqual({ id: 1, all: [plain] });
  });

  it('from another realm', () => {
    const message = runInNewContext('({ id: 1, list: [{ at: new Date(5) }] })');
    expect(roundTrip(message)).toStrictEqual({ id: 1, list: [{ at: new Date(5) }] });
  });

  it('from another copy of bson', () => {
    const lib = dirname(createRequire(import.meta.url).resolve('bson'));
    const source = readFileSync(join(lib, 'bson.bundle.js'), 'utf8');
    const other = runInNewContext(`${source}; BSON`, { TextEncoder, TextDecoder });
    const message = { id: new other.ObjectId(HEX), price: other.Decimal128.fromString('19.990') };
    expect(message.id).not.toBeInstanceOf(BSON.ObjectId);
    expect(parseId(message.id)).toBe(HEX);
    expect(roundTrip(message)).toStrictEqual({ id: objectId, price: decimal });
  });

  it('plain from a Mongoose document, and from its parts', () => {
    const Order = new mongoose.Mongoose().model(
      'Order',
      new mongoose.Schema({
        lines: [new mongoose.Schema({ price: 'Decimal128' }, { _id: false })],
        address: { city: String },
        labels: { type: Map, of: String },
        file: Buffer,
        extra: Object,
      }),
    );
    const fields = {
      lines: [{ price: decimal }],
      address: { city: 'Lyon' },
      file: Buffer.from('abc'),
      labels: { a: 'b' },
    };
    const order = new Order({ _id: objectId, ...fields, extra: {} });
    expect(roundTrip(order)).toStrictEqual({ id: HEX, _id: objectId, ...fields, extra: {} });

    const { lines, address, file, labels } = order;
    expect(roundTrip({ id: 1, lines, address, file, labels })).toStrictEqual({ id: 1, ...fields });
  });

  it('for any value of the supported types', () => {
    const awkward = ['$ref', '$id', '$db', '_bsontype', '__proto__', 'pitstop:"', '"', '\0', '.'];
    const unit = fc.constantFrom(...awkward, '\ud83d', '\ude00', 'a', 'é', '1');
    const text = fc.oneof(fc.string({ unit, maxLength: 3 }), fc.string({ unit: 'binary' }));
    const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.oneof(
          text,
          fc.constantFrom(null, true, false),
          fc.integer(),
          fc.double({ noNaN: true, noDefaultInfinity: true }),
          fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
          fc.date({ noInvalidDate: true }),
          fc.uint8Array().map((array) => Buffer.from(array)),
          bytes(12).map((array) => new BSON.ObjectId(Buffer.from(array))),
          fc.integer().map((cents) => BSON.Decimal128.fromString(`${cents}E-2`)),
        ),
        fc.array(tie('value'), { maxLength: 4 }),
        fc.dictionary(text, tie('value'), { maxKeys: 4, noNullPrototype: true }),
      ),
    }));
    const property = fc.property(fc.dictionary(text, value), (fields) => {
      const message = { ...fields, id: 'a' };
      expect(roundTrip(message)).toStrictEqual(message);
    });
    fc.assert(property, { seed: 7, numRuns: 500 });
  }, 60_000);
});

describe('toPayload', () => {
  it('generates an id, and leaves the message alone', () => {
    const { id, generated, payload } = toPayload(Object.freeze({ a: 1, id: undefined }), MiB);
    expect(id).toMatch(/^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
    expect({ generated, payload }).toEqual({ generated: true, payload: { a: 1, id } });
  });

  it('generates ids that count up in a burst, and restart at a random value after it', () => {
    const now = jest.spyOn(performance, 'now');
    const burstAt = (time) => {
      now.mockReturnValue(time);
      return Array.from({ length: 50 }, () => toPayload({}, MiB).id);
    };
    const bursts = [1, 2, 3].map((n) => burstAt(1e12 + n * 1_000));
    now.mockRestore();
    const numberOf = (id) => parseInt(id.slice(0, 8), 16);
    const stepsOf = (ids) => ids.slice(1).map((id, n) => (numberOf(id) - numberOf(ids[n])) >>> 0);
    expect(new Set(bursts.flatMap(stepsOf))).toEqual(new Set([1]));
    expect(stepsOf(bursts.map(([first]) => first))).not.toEqual([50, 50]);
    expect(new Set(bursts.flat().map((id) => id.slice(8))).size).toBe(150);
  });

  it('gives an id as text, and keeps its type in the payload', () => {
    expect(toPayload({ id: 0 }, MiB)).toMatchObject({ id: '0', generated: false });
    expect(toPayload({ id: objectId }, MiB)).toMatchObject({ id: HEX, payload: { id: objectId } });
  });

  it('returns a copy that is not affected by later changes to the message', () => {
    const make = () => ({ id: 1, list: [{ a: 1 }], date: new Date(5), buffer: Buffer.from('a') });
    const message = make();
    const { payload } = toPayload(message, MiB);
    message.list[0]!.a = 2;
    message.date.setTime(6);
    message.buffer.fill(0);
    expect(payload).toEqual(make());
  });

  it.each([
    [null, 'must be an object'],
    ['text', 'must be an object'],
    [[{}], 'must be an object'],
    [new Date(0), '`message` is of type Date'],
    [Promise.resolve({}), '`message` is of type Promise'],
    [objectId, 'cannot be an `id`'],
    [{ id: null }, 'cannot be an `id`'],
    [{ id: { $ne: null } }, 'cannot be an `id`'],
    [{ id: 'pitstop:schedule:x' }, 'reserved'],
  ])('refuses the message %j: %s', (message, cause) => expect(refusal(message)).toContain(cause));

  it.each([
    ['is NaN', NaN],
    ['is -Infinity', -Infinity],
    ['is undefined', undefined],
    ['is past 64 bits', 2n ** 63n],
    ['is an invalid Date', new Date(NaN)],
    ['is a function', () => 1],
    ['is a symbol', Symbol('a')],
    ['is of type Map', new Map()],
    ['is of type Set', runInNewContext('new Set()')],
    ['is of type RegExp', /a/],
    ['is of type Promise', Promise.resolve()],
    ['is of type TypeError', new TypeError('a')],
    ['is of type URL', new URL('file:///a')],
    ['is of type Uint8Array', new Uint8Array(1)],
    ['is of type ArrayBuffer', new ArrayBuffer(1)],
    ['is of type String', Object('a')],
    ['is of type Long', BSON.Long.fromInt(1)],
    ['is of type Binary', new BSON.Binary()],
    ['is a Luxon, Day.js or Moment value', DateTime.fromMillis(0)],
    ['is a Luxon, Day.js or Moment value', dayjs(0)],
  ])('names the path of a value that %s', (cause, value) => {
    expect(refusal({ a: { 'b.c': [1, value] } })).toContain(`\`message.a["b.c"][1]\` ${cause}`);
  });

  it('refuses a cycle, but not an object that appears twice', () => {
    const order = { lines: [] as object[] };
    expect(roundTrip({ id: 1, a: order, b: order })).toEqual({ id: 1, a: order, b: order });
    order.lines.push({ order });
    expect(refusal({ order })).toContain(
      '`message.order.lines[0].order` is circular: it refers back to `message.order`',
    );
  });

  it('accepts 64 levels of nesting and no more', () => {
    expect(roundTrip(nest(64))).toMatchObject(nest(64));
    expect(refusal(nest(65))).toContain('nested more than 64 levels');
    expect(refusal(nest(10_000))).toMatch(/^`message[.a]+…\.a\.a` is nested/);
  });

  it('accepts exactly `maxMessageSize` bytes and no more', () => {
    const message = { id: 1, text: 'é😀' };
    const size = encodePayload(message).length;
    expect(toPayload(message, size).size).toBe(size);
    expect(refusalOf(() => toPayload(message, size - 1))).toContain(`is ${size - 1} bytes`);
  });

  it('refuses a huge message without walking all of it', () => {
    expect(refusal({ text: 'x'.repeat(2 * MiB) })).toMatch(/`message.text` makes.*too large/);
    expect(refusal({ file: Buffer.alloc(2 * MiB) })).toMatch(/`message.file` makes.*too large/);
    let shared: unknown[] = [];
    for (let level = 0; level < 60; level++) shared = [shared, shared];
    expect(refusal({ shared })).toContain('too large');
  });
});
