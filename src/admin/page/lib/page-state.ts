import { useEffect, useState } from 'preact/hooks';
import { toQuery } from './api.js';

/** The view and filters that are shown. They live in the URL's hash, to be reloaded and shared. */
export interface PageState {
  /** The selected tab. Without one, the overview is shown. */
  view?: string;
  topic?: string;
  state?: string;
  idPrefix?: string;
  key?: string;
  priority?: string;
  outcome?: string;
  /** The selected group of dead messages, which all have the same error. */
  group?: string;
  /** The open message. */
  id?: string;
}

export type Navigate = (pageState: PageState, options?: { replace: boolean }) => void;

export const hrefOf = (pageState: PageState) => `#${toQuery({ ...pageState })}`;

function currentPageState(): PageState {
  const { view, topic, state, idPrefix, key, priority, outcome, group, id } = Object.fromEntries(
    new URLSearchParams(location.hash.slice(1)),
  );
  return { view, topic, state, idPrefix, key, priority, outcome, group, id };
}

export function usePageState(): [PageState, Navigate] {
  const [pageState, setPageState] = useState(currentPageState);
  useEffect(() => {
    const follow = () => setPageState(currentPageState());
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);

  // Use the History API, because setting an empty hash would scroll to the top.
  const navigate: Navigate = (next, options) => {
    history[options?.replace ? 'replaceState' : 'pushState'](null, '', hrefOf(next));
    setPageState(next);
  };
  return [pageState, navigate];
}
