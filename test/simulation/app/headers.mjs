// The headers of a message follow from its name, so they stay right while a scenario is shrunk. The
// messages of the call `m4` are named `m4` or `m4-2`, and a child of `m4-2` is named `m4-2.0.1`.
import { drawnNameOf } from '../derived.mjs';

/** What `context.capture` gives in the call that stores this message. Some calls have nothing. */
export function capturedOf(name) {
  const request = Number(/\d+/.exec(name)[0]);
  return request % 3 === 0 ? undefined : { request, owner: 'the request' };
}

/** The option `headers` of this message. Half of the messages have none. */
function ownHeadersOf(name) {
  return Number(name.at(-1)) % 2 === 0 ? { owner: name } : undefined;
}

export function withHeaders(world, { payload, options }) {
  const headers = world.uses.headers && ownHeadersOf(drawnNameOf(payload.name));
  return { payload, options: headers ? { ...options, headers } : options };
}

export function expectedHeadersOf(name) {
  const parent = name.split('.').slice(0, -2).join('.');
  return { ...(parent ? expectedHeadersOf(parent) : capturedOf(name)), ...ownHeadersOf(name) };
}
