// Each message has its own headers, and never those of a message that it has replaced or met.
import { isDeepStrictEqual } from 'node:util';
import { expectedHeadersOf } from '../app/headers.mjs';
import { drawnNameOf } from '../derived.mjs';

export function checkDeliveredHeaders(simulation, items) {
  for (const { message, context } of items) check(simulation, message.name, context.headers);
}

/** The records include children and dead occurrences, which may never reach a handler. */
export function checkStoredHeaders(simulation, records) {
  // With no telemetry, the field `trace` has only the tags, in square brackets, and the headers.
  for (const { payload, trace } of records) {
    const headers = trace?.replace(/^\[.*?\]/, '') || '{}';
    check(simulation, payload.name, JSON.parse(headers));
  }
}

function check(simulation, name, headers) {
  if (!simulation.world.uses.headers) return;
  if (isDeepStrictEqual(headers, expectedHeadersOf(drawnNameOf(name)))) return;
  simulation.fail('own headers', `${name} has the headers ${JSON.stringify(headers)}.`);
}
