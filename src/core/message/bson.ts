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
