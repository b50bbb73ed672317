import { useState } from 'preact/hooks';
import type { ApiForecast, ForecastRange } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatCount, formatSpan } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Bars, RangeChoice } from './bars.js';
import { Empty, Problem } from './common.js';

export function Forecast() {
  const { pageState, pollSettings } = useDashboard();
  const [range, setRange] = useState<ForecastRange>('hour');
  const polled = usePoll<ApiForecast>('forecast', { range, topic: pageState.topic }, pollSettings);
  const { data, receivedAt = 0, error, loading } = polled;
  const total = data?.steps.reduce((sum, { count }) => sum + count, 0) ?? 0;

  return (
    <section class="panel forecast" aria-label="Falling due" aria-busy={loading}>
      <header>
        <h2>Falling due {pageState.topic && <span class="muted">in {pageState.topic}</span>}</h2>
        <RangeChoice value={range} onChange={setRange} />
      </header>
      {error && <Problem what="the chart" error={error} stale={!!data} />}
      {loading && total === 0 && <Empty title="Counting…" />}
      {!loading && data && total === 0 && (
        <Empty title={`Nothing falls due in the next ${range}`} />
      )}
      {data && total > 0 && (
        <>
          <Bars
            key={data.step}
            name="Chart"
            step={data.step}
            steps={data.steps.map(({ from, count }) => ({ from, whole: count }))}
            summary={<strong>{counted(total, 'message')}</strong>}
            describe={(index) => <strong>{formatCount(data.steps[index]!.count)}</strong>}
          />
          <footer>
            <span>A schedule counts once, at its next time.</span>
            <span>Counted {formatSpan(Date.now() - receivedAt + data.age)} ago</span>
          </footer>
        </>
      )}
    </section>
  );
}
