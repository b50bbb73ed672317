import 'reflect-metadata';
import { Transform, Type } from 'class-transformer';
import { IsEmail, IsInstance, IsInt, IsOptional, Min, ValidateNested } from 'class-validator';
import { BSON } from '../../../src/core/message/bson.js';
import { defineTopic } from '../../../src/core/message/topic.js';
import { loadTransformer, toValidInstance } from '../../../src/core/message/typed.js';
import { refusalOf } from '../schedule/support.js';

class Line {
  @IsInt() @Min(1) count!: number;
  @Type(() => BSON.Decimal128) price?: unknown;
}

class Order {
  @IsEmail() to!: string;
  @ValidateNested() @Type(() => Line) lines!: Line[];
  @IsOptional() @IsInstance(BSON.ObjectId) @Type(() => BSON.ObjectId) owner?: unknown;
  priority = 'normal';
}

const orders = defineTopic('orders', Order);
const objectId = new BSON.ObjectId('65a1b2c3d4e5f60718293a4b');
const price = BSON.Decimal128.fromString('19.99');

const order = () => ({
  id: 'abc',
  to: 'a@example.com',
  owner: objectId,
  lines: [{ count: 1, price }],
  other: { objectId, price, big: 5n, file: Buffer.from('a'), at: new Date(5), constructor: 'x' },
});

function itAlways() {
  it('gives an instance with its defaults, and every value as it was', () => {
    const instance = toValidInstance(orders, order());
    expect(instance).toBeInstanceOf(Order);
    expect(instance).toEqual({ ...order(), priority: 'normal' });
  });

  it('passes a class with no constraints, and leaves its getters alone', () => {
    class Ping {
      get id() {
        return 'own';
      }
    }
    expect(toValidInstance(defineTopic('ping', Ping), { id: 'a' }).id).toBe('own');
  });

  it('applies the constraints whatever keys the message has', () => {
    const message = JSON.parse('{ "__proto__": {}, "constructor": {}, "to": "nobody" }');
    expect(refusalOf(() => toValidInstance(orders, message))).toContain('to must be an email');
  });
}

describe('before class-transformer is loaded', () => {
  itAlways();

  it('makes a shallow instance', () => {
    expect(toValidInstance(orders, order()).lines[0]).not.toBeInstanceOf(Line);
  });
});

describe('with class-transformer', () => {
  beforeAll(loadTransformer);
  itAlways();

  it('makes instances of nested classes', () => {
    expect(toValidInstance(orders, order()).lines[0]).toBeInstanceOf(Line);
  });

  it('lists each failed constraint with its path', () => {
    const message = { to: 'nobody', lines: [{ count: 1 }, { count: 0.5 }] };
    expect(refusalOf(() => toValidInstance(orders, message))).toBe(
      'The message is not a valid Order for topic "orders": `message.to`: to must be an email; ' +
        '`message.lines[1].count`: count must not be less than 1; ' +
        '`message.lines[1].count`: count must be an integer number.',
    );
  });

  it('cuts a long list of failures short', () => {
    const message = { ...order(), lines: Array(25).fill({ count: 0 }) };
    expect(refusalOf(() => toValidInstance(orders, message))).toMatch(/; and 5 more\.$/);
  });

  it('runs transforms and discriminators on a copy', () => {
    class Shipment {
      @Transform(({ value }) => value.sort()) tags!: string[];
      @Transform(({ value }) => value.toHexString()) hex!: string;
      @Type(() => String) text!: string;
      @Type(() => Date) at!: Date;
      @Type(() => Object, {
        discriminator: { property: 'kind', subTypes: [{ name: 'line', value: Line }] },
      })
      item!: object;
    }
    const make = () => ({
      tags: ['b', 'a'],
      hex: objectId,
      text: price,
      at: '2027-01-01T00:00Z',
      item: { kind: 'line', count: 1 },
    });
    const message = make();
    const instance = toValidInstance(defineTopic('shipments', Shipment), message);
    expect(instance).toEqual({
      tags: ['a', 'b'],
      hex: objectId.toHexString(),
      text: '19.99',
      at: new Date('2027-01-01T00:00Z'),
      item: { count: 1 },
    });
    expect(instance.item).toBeInstanceOf(Line);
    expect(message).toEqual(make());
  });

  it('refuses a message on which a transform throws', () => {
    class Name {
      @Transform(({ value }) => value.trim()) name!: string;
    }
    const act = () => toValidInstance(defineTopic('names', Name), { name: 5 });
    expect(refusalOf(act)).toMatch(/not a valid Name.*trim is not a function/);
  });
});
