import { BSON } from '../../../src/core/message/bson.js';
import { parseId } from '../../../src/core/message/id.js';
import { defineTopic, isTopic, parseTopic } from '../../../src/core/message/topic.js';
import { refusalOf } from '../schedule/support.js';

const HEX = '65a1b2c3d4e5f60718293a4b';

describe('parseId', () => {
  it.each([
    ['abc', 'abc'],
    [' Ab ', ' Ab '],
    ['$ne', '$ne'],
    ['pitstop:schedule:report', 'pitstop:schedule:report'],
    ['x'.repeat(512), 'x'.repeat(512)],
    [7, '7'],
    [0, '0'],
    [2n ** 60n, '1152921504606846976'],
    [new BSON.ObjectId(HEX), HEX],
  ])('reads an id as text (%#)', (value, id) => expect(parseId(value)).toBe(id));

  it.each([
    ['', 'it is empty'],
    ['x'.repeat(513), 'it has 513 characters'],
    ['a\0b', 'NUL'],
    ['a\ud83d', 'surrogate'],
    [{ $ne: null }, 'finite number or an ObjectId'],
    [{ _bsontype: 'ObjectId', toHexString: () => HEX }, 'cannot be an `id`'],
    [['a'], 'cannot be an `id`'],
    [NaN, 'finite'],
    [true, 'cannot be an `id`'],
    [null, 'cannot be an `id`'],
    [undefined, 'cannot be an `id`'],
  ])('refuses a bad id (%#): %s', (value, cause) => {
    expect(refusalOf(() => parseId(value))).toContain(cause);
  });
});

describe('topics', () => {
  class Email {}

  it('are named by text or by a typed topic', () => {
    const topic = defineTopic('email', Email);
    expect(topic).toEqual({ name: 'email', type: Email });
    expect([parseTopic(topic), parseTopic('a.b/$c')]).toEqual(['email', 'a.b/$c']);
    expect([topic, 'email', null, Email, { name: 'x' }].filter(isTopic)).toEqual([topic]);
  });

  it.each([
    ['', 'it is empty'],
    [' \u00a0', 'it is blank'],
    ['*', 'every topic'],
    ['x'.repeat(129), 'it has 129 characters'],
    ['a\0', 'NUL'],
    ['\udc00', 'surrogate'],
    [{ $ne: null }, 'not text'],
    [undefined, 'not text'],
  ])('refuse %j: %s', (name, cause) => {
    expect(refusalOf(() => parseTopic(name))).toContain(cause);
    expect(refusalOf(() => defineTopic(name as string, Email))).toContain(cause);
  });

  it.each([undefined, {}, () => Email])('refuse the type %p', (type) => {
    expect(refusalOf(() => defineTopic('email', type as never))).toContain('not a class');
  });
});
