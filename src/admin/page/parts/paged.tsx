import type { ComponentChildren } from 'preact';
import { useState } from 'preact/hooks';
import { toQuery, type Fields } from '../lib/api.js';
import { useDashboard } from '../lib/dashboard.js';
import { usePoll } from '../lib/poll.js';
import { Empty, Problem } from './common.js';

const PAGE_SIZE = '25';

/** A panel with one page of a list, and buttons for the previous and next pages. */
export function Paged<T>(props: {
  title: string;
  /** The plural noun for the rows, such as "messages" in "Cannot load the messages". */
  what: string;
  class?: string;
  route: string;
  filter: Fields;
  controls?: ComponentChildren;
  empty: ComponentChildren;
  table: (rows: T[], receivedAt: number) => ComponentChildren;
}) {
  const { title, what, route, filter } = props;
  const query = toQuery(filter);
  // The cursors that led to this page. Another filter starts from its own first page.
  const [trail, setTrail] = useState({ query, cursors: [] as string[] });
  if (trail.query !== query) setTrail({ query, cursors: [] });
  const cursors = trail.query === query ? trail.cursors : [];
  const fields = { ...filter, cursor: cursors.at(-1), limit: PAGE_SIZE };
  const polled = usePoll<{ items: T[]; cursor: string | null }>(
    route,
    fields,
    useDashboard().pollSettings,
  );
  const { data, receivedAt = 0, error, loading } = polled;
  const next = data?.cursor;
  const showPage = (cursors: string[]) => {
    if (!loading) setTrail({ query, cursors });
  };

  return (
    <section class={`panel list ${props.class ?? ''}`} aria-label={title} aria-busy={loading}>
      <header>
        <h2>{title}</h2>
        {props.controls}
      </header>
      {error && <Problem what={`the ${what}`} error={error} stale={!!data} />}
      {!data && !error && <Empty title="Loading…" />}
      {data?.items.length === 0 &&
        (cursors.length > 0 ? <Empty title={`No ${what} are left on this page`} /> : props.empty)}
      {!!data?.items.length && props.table(data.items, receivedAt)}
      {(next || cursors.length > 0) && (
        <footer>
          <span>Page {cursors.length + 1}</span>
          <nav class="buttons" aria-label="Pages">
            <button disabled={cursors.length === 0} onClick={() => showPage(cursors.slice(0, -1))}>
              Previous
            </button>
            <button
              disabled={!next}
              onClick={() => {
                if (next) showPage([...cursors, next]);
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
