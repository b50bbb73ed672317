import { Format } from '../../../src/storage/formats.js';

/** Returns the most starts in any period of this length, with both ends included. */
export const busiest = (starts, length) =>
  Math.max(
    ...starts.map((from) => starts.filter((time) => time >= from && time <= from + length).length),
  );

/** Returns the kinds of the turns, cells and marks that are stored for a topic, such as 'turn'. */
export async function ownKinds(storage, topic = 'default'): Promise<string[]> {
  const formats = [Format.turn, Format.cell, Format.mark];
  const ranges = [topic, '', '*'].map((name) => storage.peek({ topic: name, formats, limit: 500 }));
  return (await Promise.all(ranges))
    .flatMap((found) => found.map(({ id }) => id.split(':')[1]))
    .sort();
}
