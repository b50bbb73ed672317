import { useEffect, useState } from 'preact/hooks';
import type { ApiStats } from '../api/api.types.js';
import { DashboardContext, type Dashboard } from './lib/dashboard.js';
import { LOCAL_ZONE } from './lib/format.js';
import { usePlace } from './lib/place.js';
import { usePoll, type Pace } from './lib/poll.js';
import { Access } from './parts/access.js';
import { useChanges } from './parts/changes.js';
import { Problem } from './parts/common.js';
import { Header } from './parts/header.js';
import { MessageView } from './parts/message-view.js';
import { View } from './parts/views.js';

export function App() {
  const [place, go] = usePlace();
  const [zone, setZone] = useState(LOCAL_ZONE);
  const [pace, setPace] = useState<Pace>({ live: true, changedAt: undefined });
  const refresh = () => setPace((old) => ({ ...old, changedAt: performance.now() }));
  const { make, question, notice } = useChanges(refresh);

  const { data, receivedAt = 0, error } = usePoll<ApiStats>('stats', {}, pace);
  const stats = data && withPastTopics(data);
  const [asking, setAsking] = useState(false);
  // Only if no request has got through: a session that has run out is mended by a reload.
  const isRefused = !stats && [401, 403].includes(error?.status ?? 0);
  useEffect(() => void (isRefused && setAsking(true)), [isRefused]);
  const skew = stats ? Date.parse(stats.at) + stats.age - receivedAt : 0;
  const now = useClock() + skew;
  const dashboard: Dashboard = {
    now,
    skew,
    zone,
    readOnly: !!stats?.readOnly,
    pace,
    place,
    go,
    make,
  };

  return (
    <DashboardContext.Provider value={dashboard}>
      <Header
        countedAt={stats?.at}
        failing={!!error}
        onLive={(live) => setPace({ ...pace, live })}
        onRefresh={refresh}
        onZone={setZone}
        onAccess={() => setAsking(true)}
      />
      <main>
        {error && <Problem what="the counts" error={error} stale={!!stats} />}
        <View stats={stats} failed={!!error} />
      </main>
      {/* An open dialog hides the rest of the page from screen readers, so the notice moves in. */}
      {place.id ? <MessageView key={place.id} id={place.id} notice={notice} /> : notice}
      {question}
      {asking && <Access onClose={() => setAsking(false)} onChange={refresh} />}
    </DashboardContext.Provider>
  );
}

/** The time, and a new render every second to keep it so. */
function useClock(): number {
  const [, setTicks] = useState(0);
  useEffect(() => {
    const timer = setInterval(() => setTicks((ticks) => ticks + 1), 1000);
    return () => clearInterval(timer);
  }, []);
  return Date.now();
}

/** A topic whose messages have all been delivered still has its charts. */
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
