import { useEffect, useState } from 'preact/hooks';
import { request, toQuery, type Fields, type RequestError } from './api.js';

const INTERVAL = 3_000;

/** Routes whose answers the server keeps for a while. */
const KEPT = ['stats', 'forecast', 'trend', 'attention', 'dead-groups'];

export interface Pace {
  live: boolean;
  /** When the reader last changed something or asked for a refresh, by `performance.now()`. */
  changedAt: number | undefined;
}

export interface Polled<T> {
  /** The last good answer. It outlasts an error, so the reader keeps their place. */
  data?: T;
  /** When it came, by `Date.now()`. */
  receivedAt?: number;
  error?: RequestError;
  /** Whether the above still belong to the fields before these. */
  loading: boolean;
}

export function usePoll<T>(route: string, fields: Fields, { live, changedAt }: Pace): Polled<T> {
  const key = `${route}?${toQuery(fields)}`;
  const [state, setState] = useState<Omit<Polled<T>, 'loading'> & { key?: string }>({});

  useEffect(() => {
    let current = true;
    let timer: number | undefined;

    const load = async () => {
      // Another replica may have made the change, so the one that answers has to be told of it.
      const since = changedAt !== undefined && KEPT.includes(route);
      const maxAge = since ? String(Math.floor(performance.now() - changedAt)) : undefined;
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
      timer = setTimeout(() => (document.hidden ? wait() : void load()), INTERVAL);
    };

    void load();
    return () => {
      current = false;
      clearTimeout(timer);
    };
  }, [key, live, changedAt]);

  return { ...state, loading: state.key !== key };
}
