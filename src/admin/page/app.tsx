import { useEffect, useState } from 'preact/hooks';
import type { ApiStats } from '../api/api.types.js';
import { DashboardContext, type Dashboard } from './lib/dashboard.js';
import { LOCAL_ZONE } from './lib/format.js';
import { usePlace } from './lib/place.js';
import { usePoll, type Pace } from './lib/poll.js';
import { useChanges } from './parts/changes.js';
import { Problem } from './parts/common.js';
import { Forecast } from './parts/forecast.js';
import { Header } from './parts/header.js';
import { MessageList } from './parts/message-list.js';
import { MessageView } from './parts/message-view.js';
import { Topics } from './parts/topics.js';
import { Totals } from './parts/totals.js';

export function App() {
  const [place, go] = usePlace();
  const [zone, setZone] = useState(LOCAL_ZONE);
  const [pace, setPace] = useState<Pace>({ live: true, changedAt: undefined });
  const refresh = () => setPace((old) => ({ ...old, changedAt: performance.now() }));
  const { make, question, notice } = useChanges(refresh);

  const { data: stats, receivedAt = 0, error } = usePoll<ApiStats>('stats', {}, pace);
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
      />
      <main>
        {error && <Problem what="the counts" error={error} stale={!!stats} />}
        <Totals stats={stats} />
        <div class="overview">
          <Topics stats={stats} failed={!!error} />
          <Forecast />
        </div>
        <MessageList topics={stats?.topics ?? []} />
      </main>
      {/* An open dialog hides the rest of the page from screen readers, so the notice moves in. */}
      {place.id ? <MessageView key={place.id} id={place.id} notice={notice} /> : notice}
      {question}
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
