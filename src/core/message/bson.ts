import mongoose from 'mongoose';

/** Mongoose's own copy, so that an `ObjectId` comes back as the class that the app knows. */
export const BSON = mongoose.mongo.BSON;

/** A message in the form that is stored: a plain document that BSON carries without loss. */
export type Payload = Record<string, unknown>;

/** How BSON must be read for every payload value to keep its type. */
export const PAYLOAD_TYPES = {
  useBigInt64: true,
  promoteLongs: true,
  promoteValues: true,
  promoteBuffers: true,
} as const;

/** For a backend that keeps payloads as bytes. */
export function encodePayload(payload: Payload): Uint8Array {
  return BSON.serialize(payload);
}

/** Gives `null` for damaged bytes, so that one bad record does not fail the batch it is in. */
export function decodePayload(bytes: Uint8Array): Payload | null {
  try {
    // A copy, as each Buffer in the payload is a view on what it was read from.
    return BSON.deserialize(Buffer.from(bytes), PAYLOAD_TYPES);
  } catch {
    return null;
  }
}

/** In bytes of BSON. What a damaged record has in place of a payload counts for none. */
export function sizeOf(payload: Payload | null | undefined): number {
  try {
    return BSON.calculateObjectSize(payload ?? {});
  } catch {
    return 0;
  }
}

/** Several documents as one run of bytes, to which more can be appended. */
export function encodeAll(documents: readonly Payload[]): Uint8Array {
  return Buffer.concat(documents.map(encodePayload));
}

/** Ends with a `null` where the bytes are damaged. */
export function decodeAll(bytes: Uint8Array): (Payload | null)[] {
  const documents: (Payload | null)[] = [];
  const buffer = Buffer.from(bytes);
  for (let from = 0; from < buffer.length && documents.at(-1) !== null;) {
    // Each begins with its length.
    const to = from + (from + 4 <= buffer.length ? buffer.readUInt32LE(from) : 0);
    documents.push(decodePayload(buffer.subarray(from, to)));
    from = to;
  }
  return documents;
}
