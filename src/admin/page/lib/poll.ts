import { useEffect, useState } from 'preact/hooks';
import { request, toQuery, type Fields, type RequestError } from './api.js';

const INTERVAL = 3_000;

/** The routes whose results the server caches. */
const CACHED_ROUTES = [
  'stats',
  'forecast',
  'trend',
  'attention',
  'dead-groups',
  'workers',
  'paused-keys',
];

export interface PollSettings {
  live: boolean;
  /** When the user last changed something or asked for a refresh, by `performance.now()`. */
  changedAt: number | undefined;
}

export interface Polled<T> {
  /** The last successful response. It is kept after an error, so the page does not go blank. */
  data?: T;
  /** When `data` was received, by `Date.now()`. */
  receivedAt?: number;
  error?: RequestError;
  /** True until the current `route` and `fields` get a response. The rest is stale until then. */
  loading: boolean;
}

export function usePoll<T>(
  route: string,
  fields: Fields,
  { live, changedAt }: PollSettings,
): Polled<T> {
  const key = `${route}?${toQuery(fields)}`;
  const [state, setState] = useState<Omit<Polled<T>, 'loading'> & { key?: string }>({});

  useEffect(() => {
    let current = true;
    let timer: number | undefined;

    const load = async () => {
      // The change may have gone to another replica, so `maxAge` tells the one that responds not to
      // use a result that it cached before the change.
      const needsFreshData = changedAt !== undefined && CACHED_ROUTES.includes(route);
      const maxAge = needsFreshData ? String(Math.floor(performance.now() - changedAt)) : undefined;
      try {
        const data = await request<T>('GET', route, { ...fields, maxAge });
        if (current) setState({ key, data, receivedAt: Date.now() });
      } catch (thrown) {
        const error = thrown as RequestError;
        if (current) setState((old) => ({ ...(old.key === key ? old : {}), key, error }));
      }
      if (current && live) wait();
    };
    const wait = () => {
      timer = setTimeout(() => {
        if (document.hidden) wait();
        else void load();
      }, INTERVAL);
    };

    void load();
    return () => {
      current = false;
      clearTimeout(timer);
    };
  }, [key, live, changedAt]);

  return { ...state, loading: state.key !== key };
}
