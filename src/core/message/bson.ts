import mongoose from 'mongoose';

/** Mongoose's copy of bson, so that a decoded `ObjectId` has the class that the app uses. */
export const BSON = mongoose.mongo.BSON;

/** A message in the form that is stored: a plain document that BSON carries without loss. */
export type Payload = Record<string, unknown>;

/** The options with which BSON must be deserialized for every payload value to keep its type. */
export const PAYLOAD_TYPES = {
  useBigInt64: true,
  promoteLongs: true,
  promoteValues: true,
  promoteBuffers: true,
} as const;

/** Serializes a payload to BSON, for a backend that keeps payloads as bytes. */
export function encodePayload(payload: Payload): Uint8Array {
  return BSON.serialize(payload);
}

/** Returns `null` for damaged bytes, so that one bad record does not fail its whole batch. */
export function decodePayload(bytes: Uint8Array): Payload | null {
  try {
    // Copy the bytes, because each Buffer in the payload is a view on the buffer that was decoded.
    return BSON.deserialize(Buffer.from(bytes), PAYLOAD_TYPES);
  } catch {
    return null;
  }
}

/** Returns the size in bytes of BSON, or 0 if a damaged record's payload cannot be measured. */
export function sizeOf(payload: Payload | null | undefined): number {
  try {
    return BSON.calculateObjectSize(payload ?? {});
  } catch {
    return 0;
  }
}

/** Serializes documents one after another, so that more can be appended to the bytes later. */
export function encodeAll(documents: readonly Payload[]): Uint8Array {
  return Buffer.concat(documents.map(encodePayload));
}

/** Reverses `encodeAll`. At the first damaged document, it adds a `null` and stops. */
export function decodeAll(bytes: Uint8Array): (Payload | null)[] {
  const documents: (Payload | null)[] = [];
  const buffer = Buffer.from(bytes);
  for (let from = 0; from < buffer.length && documents.at(-1) !== null;) {
    // Each BSON document begins with its length, in four bytes.
    const to = from + (from + 4 <= buffer.length ? buffer.readUInt32LE(from) : 0);
    documents.push(decodePayload(buffer.subarray(from, to)));
    from = to;
  }
  return documents;
}
