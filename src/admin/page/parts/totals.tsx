import type { ApiStats, ApiTopic } from '../../api/api.types.js';
import { counted, formatCount, formatSpan } from '../lib/format.js';
import { Link } from './common.js';

type Count = 'overdue' | 'dead' | 'running' | 'scheduled';

/** How late the topic's oldest overdue message was when it was counted. */
export function latenessOf({ oldestOverdueAt }: ApiTopic, { at }: ApiStats): number {
  return oldestOverdueAt ? Date.parse(at) - Date.parse(oldestOverdueAt) : 0;
}

export function Totals({ stats }: { stats: ApiStats | undefined }) {
  return (
    <section class="totals" aria-label="Totals">
      <Total stats={stats} count="overdue" none="Nothing is late" />
      <Total stats={stats} count="dead" none="Nothing is dead" />
      <Total stats={stats} count="running" none="No handler is busy" />
      <Total stats={stats} count="scheduled" none="Nothing is waiting" />
    </section>
  );
}

function Total({ stats, count, none }: { stats?: ApiStats; count: Count; none: string }) {
  const topics = stats?.topics.filter((topic) => topic[count] > 0) ?? [];
  const total = topics.reduce((sum, topic) => sum + topic[count], 0);

  let note =
    topics.length === 1 ? `in ${topics[0]?.topic}` : `in ${counted(topics.length, 'topic')}`;
  let worst: ApiTopic | undefined;
  if (stats && count === 'overdue') {
    [worst] = topics.toSorted((a, b) => latenessOf(b, stats) - latenessOf(a, stats));
    if (worst) note = `${formatSpan(latenessOf(worst, stats))} late in ${worst.topic}`;
  }

  return (
    <Link
      class={total > 0 ? `total ${count}` : 'total'}
      to={count === 'dead' ? { view: 'dead' } : { state: count }}
    >
      <span class="name">{count}</span>
      <strong>{stats ? formatCount(total) : '–'}</strong>
      <span class="note">{stats && (total > 0 ? note : none)}</span>
    </Link>
  );
}
