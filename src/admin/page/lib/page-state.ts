import { useEffect, useState } from 'preact/hooks';
import { toQuery } from './api.js';

/** The fields that decide what the lists contain. Without a `view`, the overview is shown. */
const FILTERS = [
  ...['view', 'topic', 'state', 'idPrefix', 'match', 'key', 'tag', 'priority', 'order'],
  ...['outcome', 'group', 'search'],
] as const;
/** The position in each list. `Paged` reads and writes these. */
const PAGES = ['messagesPage', 'historyPage', 'deadPage', 'schedulesPage'] as const;
/** The open message, and the start time of the attempt that is opened in it. */
const OPEN = ['id', 'attempt'] as const;

export type PageField = (typeof PAGES)[number];

/** What is shown. It lives in the URL's hash, to be reloaded and shared. */
export type PageState = Partial<
  Record<(typeof FILTERS)[number] | PageField | (typeof OPEN)[number], string>
>;

export type Navigate = (pageState: PageState, options?: { replace: boolean }) => void;

export const hrefOf = (pageState: PageState) => `#${toQuery(pageState)}`;

/** Returns `next`, with each list on its first page if a filter has changed. */
export function arriveAt(next: PageState, current: PageState): PageState {
  const hasSameFilters = FILTERS.every((name) => (next[name] ?? '') === (current[name] ?? ''));
  return hasSameFilters ? next : only([...FILTERS, ...OPEN], next);
}

function only(names: readonly string[], fields: Record<string, string | undefined>): PageState {
  return Object.fromEntries(Object.entries(fields).filter(([name]) => names.includes(name)));
}

function currentPageState(): PageState {
  const fields = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  return only([...FILTERS, ...PAGES, ...OPEN], fields);
}

/** `onArrival` is called for an address that the user has opened, typed or gone back to. */
export function usePageState(onArrival: (pageState: PageState) => void): [PageState, Navigate] {
  const [pageState, setPageState] = useState(currentPageState);
  useEffect(() => {
    const follow = () => {
      setPageState(currentPageState());
      onArrival(currentPageState());
    };
    onArrival(pageState);
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);

  // Use the History API, because setting an empty hash would scroll to the top.
  const navigate: Navigate = (wanted, options) => {
    const next = arriveAt(wanted, pageState);
    history[options?.replace ? 'replaceState' : 'pushState'](null, '', hrefOf(next));
    setPageState(next);
  };
  return [pageState, navigate];
}
