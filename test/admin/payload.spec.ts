import mongoose from 'mongoose';
import { backends } from '../support/backends.js';
import { serve } from './app.js';

const HEX = '507f1f77bcf86cd799439011';

for (const backend of backends) {
  backend.describe(`payloads on ${backend.name}`, () => {
    it('sends what JSON lacks as text, and names its type', async () => {
      const { pitstop, call } = await serve({ storage: (await backend.create())() });
      const plain = { $oid: HEX, 'a.b': [], none: null };
      await pitstop.store(
        {
          id: 'a',
          big: 2n ** 63n - 1n,
          bytes: Buffer.from('hi'),
          list: [1, { at: new Date(0) }],
          user: new mongoose.Types.ObjectId(HEX),
          price: mongoose.Types.Decimal128.fromString('9.90'),
          plain,
        },
        { in: '1h' },
      );

      const { message, types } = (await call('GET api/messages/a')).body;
      const [{ preview }] = (await call('GET api/messages')).body.items;

      expect(message).toEqual({
        id: 'a',
        big: '9223372036854775807',
        bytes: 'aGk=',
        list: [1, { at: '1970-01-01T00:00:00.000Z' }],
        user: HEX,
        price: '9.90',
        plain,
      });
      expect(types).toEqual({
        big: 'bigint',
        bytes: 'Buffer',
        list: { 1: { at: 'Date' } },
        user: 'ObjectId',
        price: 'Decimal128',
      });
      expect(preview).toContain(
        `big: 9223372036854775807, bytes: <2 bytes>, list: [1, {at: 1970-01-01T00:00:00.000Z}], user: ${HEX}`,
      );
    });
  });
}
