import { useEffect, useState } from 'preact/hooks';
import type { ApiStats } from '../api/api.types.js';
import { DashboardContext, type Dashboard } from './lib/dashboard.js';
import { LOCAL_ZONE } from './lib/format.js';
import { usePageState } from './lib/page-state.js';
import { usePoll, type PollSettings } from './lib/poll.js';
import { Access } from './parts/access.js';
import { useChanges } from './parts/changes.js';
import { Problem } from './parts/common.js';
import { Header } from './parts/header.js';
import { MessageView } from './parts/message-view.js';
import { View } from './parts/views.js';

export function App() {
  const [pageState, navigate] = usePageState();
  const [zone, setZone] = useState(LOCAL_ZONE);
  const [pollSettings, setPollSettings] = useState<PollSettings>({
    live: true,
    changedAt: undefined,
  });
  const refresh = () => setPollSettings((old) => ({ ...old, changedAt: performance.now() }));
  const { applyChange, question, toast } = useChanges(refresh);

  const { data, receivedAt = 0, error } = usePoll<ApiStats>('stats', {}, pollSettings);
  const stats = data && withPastTopics(data);
  const [asking, setAsking] = useState(false);
  // Ask for credentials only if no request has succeeded yet. A reload fixes an expired session.
  const isRefused = !stats && [401, 403].includes(error?.status ?? 0);
  useEffect(() => {
    if (isRefused) setAsking(true);
  }, [isRefused]);
  const skew = stats ? Date.parse(stats.at) + stats.age - receivedAt : 0;
  const now = useClock() + skew;
  const dashboard: Dashboard = {
    now,
    skew,
    zone,
    readOnly: !!stats?.readOnly,
    pollSettings,
    pageState,
    navigate,
    applyChange,
  };

  return (
    <DashboardContext.Provider value={dashboard}>
      <Header
        countedAt={stats?.at}
        failing={!!error}
        onLive={(live) => setPollSettings({ ...pollSettings, live })}
        onRefresh={refresh}
        onZone={setZone}
        onAccess={() => setAsking(true)}
      />
      <main>
        {error && <Problem what="the counts" error={error} stale={!!stats} />}
        <View stats={stats} failed={!!error} />
      </main>
      {/* A dialog hides the rest of the page from screen readers, so the toast goes inside it. */}
      {pageState.id ? <MessageView key={pageState.id} id={pageState.id} toast={toast} /> : toast}
      {question}
      {asking && <Access onClose={() => setAsking(false)} onChange={refresh} />}
    </DashboardContext.Provider>
  );
}

/** Returns the current time, and renders the component again every second. */
function useClock(): number {
  const [, setTicks] = useState(0);
  useEffect(() => {
    const timer = setInterval(() => setTicks((ticks) => ticks + 1), 1000);
    return () => clearInterval(timer);
  }, []);
  return Date.now();
}

/** Adds the topics that have only history, so that their charts can still be opened. */
function withPastTopics(stats: ApiStats): ApiStats {
  const none = {
    scheduled: 0,
    overdue: 0,
    running: 0,
    dead: 0,
    oldestOverdueAt: null,
    paused: false,
  };
  const topics = [...stats.topics, ...stats.pastTopics.map((topic) => ({ topic, ...none }))];
  return { ...stats, topics: topics.sort((a, b) => (a.topic < b.topic ? -1 : 1)) };
}
