import { jest } from '@jest/globals';
import { bootFake } from '../support/app.js';

/** Runs an example, which `load` imports, and checks that it does what its page says. */
export type Runs = Record<string, (load: (swaps?) => Promise<any>) => Promise<void>>;

/** What is printed from now on, as a list that grows. */
export function printed(level: 'log' | 'error' = 'log') {
  const lines = [];
  jest.spyOn(console, level).mockImplementation((...words) => void lines.push(words.join(' ')));
  return lines;
}

/** `statusOf` answers each call of `fetch`. Gives the bodies of those that succeed, as a list that grows. */
export function fetched(statusOf: any = () => 200) {
  const sent = [];
  let calls = 0;
  jest.spyOn(globalThis, 'fetch').mockImplementation(async (url, { body }: any = {}) => {
    const status = await statusOf(calls++, url);
    if (status === 200) sent.push(body && JSON.parse(body));
    return new Response(null, { status });
  });
  return sent;
}

/** Boots the providers that an example exports, on a fake clock. `example` is the first of them. */
export async function provide(load, statusOf = undefined, others = []) {
  const providers = Object.values<any>(await load());
  const [sent, lines] = [fetched(statusOf), printed()];
  const options = { autoStart: false, keepHistory: '1 day' };
  const app = await bootFake({ providers: [...providers, ...others], options });
  const advance = (time) => app.pitstop.start().then(() => app.tester.advance(time));
  return { ...app, example: app.app.get(providers[0]), sent, lines, advance };
}

export const environment = (values) =>
  jest.replaceProperty(process, 'env', { ...process.env, ...values });
