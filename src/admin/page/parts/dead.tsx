import { useState } from 'preact/hooks';
import type { ApiDeadGroups, ApiRow, ApiTopic } from '../../api/api.types.js';
import { changeDead } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatCount, formatRelative } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { ChangeButton, Empty, IdCell, Link, Problem, Time } from './common.js';
import { SearchField, TopicChoice } from './filters.js';
import { Paged } from './paged.js';

export function DeadGroups({ topics }: { topics: ApiTopic[] }) {
  const { pageState, pollSettings, now } = useDashboard();
  const filter = { topic: pageState.topic, search: pageState.search };
  const { data, error, loading } = usePoll<ApiDeadGroups>('dead-groups', filter, pollSettings);
  return (
    <section class="panel groups" aria-label="By error" aria-busy={loading}>
      <header>
        <h2>By error</h2>
        <div class="filters">
          <TopicChoice topics={topics} />
          <SearchField name="search" label="Error contains" isMain />
        </div>
      </header>
      {error && <Problem what="the groups" error={error} stale={!!data} />}
      {data?.items.length === 0 && (
        <Empty title={filter.search ? 'No error contains this' : 'Nothing is dead'} />
      )}
      <ul>
        {data?.items.map((group) => (
          <li key={group.group} class={group.group === pageState.group ? 'chosen' : undefined}>
            <strong class="dead">{formatCount(group.count)}</strong>
            <Link
              to={{
                ...pageState,
                group: group.group === pageState.group ? undefined : group.group,
              }}
            >
              <code>{group.error || 'No message'}</code>
            </Link>
            <span class="muted">
              in {group.topics.join(', ')}, last {formatRelative(group.newestAt, now)}
            </span>
            <div class="buttons">
              <ChangeButton
                change={changeDead('retry', { group, filter })}
                label={`Retry ${group.error}`}
              >
                Retry
              </ChangeButton>
              <ChangeButton
                class="danger"
                change={changeDead('remove', { group, filter })}
                label={`Delete ${group.error}`}
              >
                Delete
              </ChangeButton>
            </div>
          </li>
        ))}
      </ul>
      {data?.partial && (
        <footer>
          Only the newest 20,000 dead messages and their 200 largest groups are counted here. A
          retry or a delete takes only what is counted.
        </footer>
      )}
    </section>
  );
}

export function DeadList() {
  const { pageState, readOnly, applyChange } = useDashboard();
  const { topic, group, search } = pageState;
  const [chosen, setChosen] = useState<string[]>([]);
  const choose = (ids: string[], on: boolean) =>
    setChosen([...chosen.filter((id) => !ids.includes(id)), ...(on ? ids : [])]);
  const change = (action: 'retry' | 'remove') => {
    void applyChange(changeDead(action, { ids: chosen })).then((applied) => {
      if (applied) setChosen([]);
    });
  };
  const box = (label: string, ids: string[]) =>
    !readOnly && (
      <input
        type="checkbox"
        aria-label={label}
        checked={ids.every((id) => chosen.includes(id))}
        onChange={(event) => choose(ids, event.currentTarget.checked)}
      />
    );
  const controls = !readOnly && (
    <div class="buttons">
      <button disabled={chosen.length === 0} onClick={() => change('retry')}>
        Retry selected
      </button>
      <button class="danger" disabled={chosen.length === 0} onClick={() => change('remove')}>
        Delete selected
      </button>
    </div>
  );
  // A tick must not stay on a row that has left the page, where it would be acted on unseen.
  const keepTicksOf = (rows: ApiRow[]) =>
    setChosen((ids) => ids.filter((id) => rows.some((row) => row.id === id)));
  const table = ({ items: rows }: { items: ApiRow[] }) => (
    <table>
      <thead>
        <tr>
          <th class="id">
            {box(
              'Select this page',
              rows.map(({ id }) => id),
            )}
            Id
          </th>
          <th class="topic">Topic</th>
          <th class="when">Died</th>
          <th class="attempts number">Attempts</th>
          <th class="detail">Error</th>
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={row.id} class={chosen.includes(row.id) ? 'chosen' : undefined}>
            <IdCell id={row.id}>{box(`Select ${row.id}`, [row.id])}</IdCell>
            <td class="topic" title={row.topic}>
              {row.topic}
            </td>
            <td class="when">{row.lastError && <Time at={row.lastError.at} />}</td>
            <td class="attempts number">{row.attempts}</td>
            <td class="detail error">
              <span>{row.lastError?.message}</span>
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
  return (
    <Paged<ApiRow>
      title="Newest first"
      what="dead messages"
      route="dead"
      field="deadPage"
      filter={{ topic, group, search }}
      onRows={keepTicksOf}
      controls={controls}
      empty={<Empty title="None" />}
      table={table}
    />
  );
}
