import type { ApiStats } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { Link } from './common.js';
import { DeadGroups, DeadList } from './dead.js';
import { HistoryList } from './history.js';
import { MessageList } from './message-list.js';
import { Overview } from './overview.js';
import { Schedules } from './schedules.js';
import { Trend } from './trend.js';
import { Workers } from './workers.js';

const VIEWS = {
  '': 'Overview',
  history: 'History',
  dead: 'Dead',
  schedules: 'Schedules',
  workers: 'Workers',
};

export function Tabs() {
  const { view = '', topic } = useDashboard().pageState;
  return (
    <nav class="tabs" aria-label="Views">
      {Object.entries(VIEWS).map(([name, text]) => (
        <Link to={{ view: name, topic }} current={name === view}>
          {text}
        </Link>
      ))}
    </nav>
  );
}

export function View({ stats, failed }: { stats: ApiStats | undefined; failed: boolean }) {
  const { view, topic, idPrefix, key, tag, group } = useDashboard().pageState;
  const topics = stats?.topics ?? [];
  const isSearch = !!(idPrefix || key || tag);
  switch (view) {
    case 'history':
      return (
        <>
          <HistoryList topics={topics} />
          {isSearch && <MessageList title="Stored" only={{ topic, idPrefix, key, tag }} />}
          {topic && <Trend topic={topic} />}
        </>
      );
    case 'dead':
      return (
        <>
          <DeadGroups topics={topics} />
          <DeadList key={`${topic} ${group}`} />
        </>
      );
    case 'schedules':
      return <Schedules topics={topics} />;
    case 'workers':
      return (
        <>
          <Workers />
          <MessageList title="Running" only={{ state: 'running' }} />
        </>
      );
    default:
      return <Overview stats={stats} failed={failed} />;
  }
}
