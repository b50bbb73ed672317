import type { ApiStats, ApiTopic } from '../../api/api.types.js';
import { counted, formatCount, formatSpan } from '../lib/format.js';
import { Link } from './common.js';

type Count = 'overdue' | 'retrying' | 'dead' | 'running' | 'scheduled';

/** How late the topic's oldest overdue message was when it was counted. */
export function latenessOf({ oldestOverdueAt }: ApiTopic, { at }: ApiStats): number {
  return oldestOverdueAt ? Date.parse(at) - Date.parse(oldestOverdueAt) : 0;
}

export function Totals({ stats }: { stats: ApiStats | undefined }) {
  return (
    <section class="totals" aria-label="Totals">
      <Total stats={stats} count="overdue" none="Nothing is late" />
      <Total stats={stats} count="retrying" none="Nothing awaits a retry" />
      <Total stats={stats} count="dead" none="Nothing is dead" />
      <Total stats={stats} count="running" none="No handler is busy" />
      <Total stats={stats} count="scheduled" none="Nothing is waiting" />
    </section>
  );
}

function Total({ stats, count, none }: { stats?: ApiStats; count: Count; none: string }) {
  const topics = stats?.topics.filter((topic) => topic[count]) ?? [];
  const sumOf = (name: Count | 'stranded') =>
    topics.reduce((sum, topic) => sum + (topic[name] ?? 0), 0);
  const total = sumOf(count);
  const stranded = count === 'running' ? sumOf('stranded') : 0;

  let note =
    topics.length === 1 ? `in ${topics[0]?.topic}` : `in ${counted(topics.length, 'topic')}`;
  let worst: ApiTopic | undefined;
  if (stats && count === 'overdue') {
    [worst] = topics.toSorted((a, b) => latenessOf(b, stats) - latenessOf(a, stats));
    if (worst) note = `${formatSpan(latenessOf(worst, stats))} late in ${worst.topic}`;
  }
  if (stranded > 0) note = `${formatCount(stranded)} on a worker that is gone`;
  const colour = stranded > 0 ? 'gone' : count;

  return (
    <Link
      class={total > 0 ? `total ${colour}` : 'total'}
      to={count === 'dead' ? { view: 'dead' } : { state: count }}
    >
      <span class="name">{count}</span>
      <strong>{stats ? formatCount(total) : '–'}</strong>
      <span class="note">{stats && (total > 0 ? note : none)}</span>
    </Link>
  );
}
