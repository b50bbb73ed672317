import type { ComponentChildren } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import type { Fields } from '../lib/api.js';
import { useDashboard } from '../lib/dashboard.js';
import type { PageField } from '../lib/page-state.js';
import { usePoll } from '../lib/poll.js';
import { Empty, Problem } from './common.js';

const PAGE_SIZE = '25';
/** The address keeps the cursors of this many pages, so that it stays short enough to share. */
const CURSORS_KEPT = 10;

interface Page<T> {
  items: T[];
  cursor: string | null;
}

/** A panel with one page of a list, and buttons for the previous and next pages. */
export function Paged<T, Extra = object>(props: {
  title: string;
  /** The plural noun for the rows, such as "messages" in "Cannot load the messages". */
  what: string;
  class?: string;
  route: string;
  /** The field of the address that has the page's number, and the cursors that led to it. */
  field: PageField;
  filter: Fields;
  controls?: ComponentChildren;
  empty: ComponentChildren;
  table: (page: Page<T> & Extra, receivedAt: number) => ComponentChildren;
  /** Called whenever other rows are shown. */
  onRows?: (rows: T[]) => void;
}) {
  const { title, what, route, field, filter } = props;
  const { pageState, navigate, pollSettings } = useDashboard();
  const [numberText, ...cursors] = pageState[field]?.split('.') ?? [];
  const number = cursors.length > 0 ? Number(numberText) || 2 : 1;
  const fields = { ...filter, cursor: cursors.at(-1), limit: PAGE_SIZE };
  const polled = usePoll<Page<T> & Extra>(route, fields, pollSettings);
  const { data, receivedAt = 0, error, loading } = polled;
  useLayoutEffect(() => props.onRows?.(data?.items ?? []), [data]);

  const next = data?.cursor;
  const showPage = (shown: number, trail: string[]) => {
    const position = trail.length > 0 ? [shown, ...trail.slice(-CURSORS_KEPT)] : [];
    if (!loading) navigate({ ...pageState, [field]: position.join('.') });
  };
  let empty = props.empty;
  if (next) empty = <Empty title="None on this page">There are more to search.</Empty>;
  else if (number > 1) empty = <Empty title={`No ${what} are left on this page`} />;

  return (
    <section class={`panel list ${props.class ?? ''}`} aria-label={title} aria-busy={loading}>
      <header>
        <h2>{title}</h2>
        {props.controls}
      </header>
      {error && <Problem what={`the ${what}`} error={error} stale={!!data} />}
      {!data && !error && <Empty title="Loading…" />}
      {data && (data.items.length > 0 ? props.table(data, receivedAt) : empty)}
      {(next || number > 1) && (
        <footer>
          <span>Page {number}</span>
          <nav class="buttons" aria-label="Pages">
            {number > 2 && <button onClick={() => showPage(1, [])}>First</button>}
            <button
              disabled={number === 1 || (number > 2 && cursors.length === 1)}
              onClick={() => showPage(number - 1, cursors.slice(0, -1))}
            >
              Previous
            </button>
            <button
              disabled={!next}
              onClick={() => {
                if (next) showPage(number + 1, [...cursors, next]);
              }}
            >
              Next
            </button>
          </nav>
        </footer>
      )}
    </section>
  );
}
