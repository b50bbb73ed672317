import { useState } from 'preact/hooks';
import type { ApiDeadGroups, ApiRow, ApiTopic } from '../../api/api.types.js';
import { changeDead } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatCount, formatRelative } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Empty, IdCell, Link, Problem, Time } from './common.js';
import { TopicChoice } from './filters.js';
import { Paged } from './paged.js';

export function DeadGroups({ topics }: { topics: ApiTopic[] }) {
  const { pageState, pollSettings, now, readOnly, applyChange } = useDashboard();
  const { topic } = pageState;
  const { data, error, loading } = usePoll<ApiDeadGroups>('dead-groups', { topic }, pollSettings);
  return (
    <section class="panel groups" aria-label="By error" aria-busy={loading}>
      <header>
        <h2>By error</h2>
        <div class="filters">
          <TopicChoice topics={topics} />
        </div>
      </header>
      {error && <Problem what="the groups" error={error} stale={!!data} />}
      {data?.items.length === 0 && <Empty title="Nothing is dead" />}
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
            {!readOnly && (
              <div class="buttons">
                <button
                  aria-label={`Retry ${group.error}`}
                  onClick={() => {
                    void applyChange(changeDead('retry', { group, topic }));
                  }}
                >
                  Retry
                </button>
                <button
                  class="danger"
                  aria-label={`Delete ${group.error}`}
                  onClick={() => {
                    void applyChange(changeDead('remove', { group, topic }));
                  }}
                >
                  Delete
                </button>
              </div>
            )}
          </li>
        ))}
      </ul>
      {data?.partial && (
        <footer>
          Only the newest are counted here. Retrying or deleting a group takes its older messages
          too.
        </footer>
      )}
    </section>
  );
}

export function DeadList() {
  const { pageState, readOnly, applyChange } = useDashboard();
  const { topic, group } = pageState;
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
  const table = (rows: ApiRow[]) => (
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
            <td class="detail error">{row.lastError?.message}</td>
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
      filter={{ topic, group }}
      controls={controls}
      empty={<Empty title="None" />}
      table={table}
    />
  );
}
