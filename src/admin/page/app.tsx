import { useEffect, useState } from 'preact/hooks';
import type { ApiAccess, ApiStats } from '../api/api.types.js';
import { onRefusal, type RequestError } from './lib/api.js';
import { DashboardContext, type Dashboard } from './lib/dashboard.js';
import { usePageState } from './lib/page-state.js';
import { usePoll, type PollSettings } from './lib/poll.js';
import { reveal } from './lib/reveal.js';
import { withTopics } from './lib/topics.js';
import { useZone } from './lib/zone.js';
import { Access } from './parts/access.js';
import { useChanges } from './parts/changes.js';
import { Problem } from './parts/common.js';
import { Header } from './parts/header.js';
import { MessageView } from './parts/message-view.js';
import { View } from './parts/views.js';

/** The page starts over when the credentials change, so nothing that the old ones read stays. */
export function App() {
  const [changes, setChanges] = useState(0);
  return <Page key={changes} onCredentials={() => setChanges(changes + 1)} />;
}

function Page({ onCredentials }: { onCredentials: () => void }) {
  const [pageState, navigate] = usePageState(reveal);
  const [zone, setZone] = useZone();
  const [pollSettings, setPollSettings] = useState<PollSettings>({
    live: true,
    changedAt: undefined,
  });
  const refresh = () => setPollSettings((old) => ({ ...old, changedAt: performance.now() }));
  const { applyChange, question, toast } = useChanges(refresh);

  const access = usePoll<ApiAccess>('access', {}, pollSettings);
  const { data, receivedAt = 0, error } = usePoll<ApiStats>('stats', {}, pollSettings);
  const stats = data && withTopics(data, data.pastTopics);
  const [asking, setAsking] = useState(false);
  const refusal = useRefusal(access.receivedAt, () => setAsking(true));
  const skew = stats ? Date.parse(stats.at) + stats.age - receivedAt : 0;
  const now = useClock() + skew;
  const dashboard: Dashboard = {
    now,
    skew,
    zone,
    // No change is offered until the server has said that it takes them.
    readOnly: access.data?.readOnly !== false,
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
        isReadOnly={!!access.data?.readOnly}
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
      {asking && (
        <Access refusal={refusal} onClose={() => setAsking(false)} onChange={onCredentials} />
      )}
    </DashboardContext.Provider>
  );
}

/**
 * Returns the error with which the guards refuse the reads, if they do. `onFirst` is called once
 * for each spell of refusals, which ends when a request is let in again at `acceptedAt`.
 */
function useRefusal(acceptedAt: number | undefined, onFirst: () => void) {
  const [refusal, setRefusal] = useState<RequestError>();
  useEffect(() => onRefusal((error) => setRefusal((old) => old ?? error)), []);
  useEffect(() => {
    if (acceptedAt) setRefusal(undefined);
  }, [acceptedAt]);
  useEffect(() => {
    if (refusal) onFirst();
  }, [refusal]);
  return refusal;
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
