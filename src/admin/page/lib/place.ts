import { useEffect, useState } from 'preact/hooks';
import { toQuery } from './api.js';

/** What the reader is looking at. It lives in the address, so it can be reloaded and shared. */
export interface Place {
  /** With none, the overview. */
  view?: string;
  topic?: string;
  state?: string;
  idPrefix?: string;
  key?: string;
  priority?: string;
  outcome?: string;
  /** Of dead messages with one error. */
  group?: string;
  /** The open message. */
  id?: string;
}

export type Go = (place: Place, options?: { replace: boolean }) => void;

export const hrefOf = (place: Place) => `#${toQuery({ ...place })}`;

function currentPlace(): Place {
  const { view, topic, state, idPrefix, key, priority, outcome, group, id } = Object.fromEntries(
    new URLSearchParams(location.hash.slice(1)),
  );
  return { view, topic, state, idPrefix, key, priority, outcome, group, id };
}

export function usePlace(): [Place, Go] {
  const [place, setPlace] = useState(currentPlace);
  useEffect(() => {
    const follow = () => setPlace(currentPlace());
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);

  // Through the history, as setting an empty hash would scroll to the top.
  const go: Go = (next, options) => {
    history[options?.replace ? 'replaceState' : 'pushState'](null, '', hrefOf(next));
    setPlace(next);
  };
  return [place, go];
}
