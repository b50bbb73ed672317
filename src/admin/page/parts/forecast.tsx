import { useState } from 'preact/hooks';
import type { ApiForecast, ForecastRange } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatCount, formatSpan, formatTime } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Choice, Empty, Problem } from './common.js';

const DAY = 86_400_000;
const TICKS = 6;
const MOVES: Record<string, number> = { ArrowLeft: -1, ArrowRight: 1 };

export function Forecast() {
  const { place, pace } = useDashboard();
  const [range, setRange] = useState<ForecastRange>('hour');
  const polled = usePoll<ApiForecast>('forecast', { range, topic: place.topic }, pace);
  const { data, receivedAt = 0, error, loading } = polled;
  const total = data?.steps.reduce((sum, { count }) => sum + count, 0) ?? 0;

  return (
    <section class="panel forecast" aria-label="Falling due" aria-busy={loading}>
      <header>
        <h2>Falling due {place.topic && <span class="muted">in {place.topic}</span>}</h2>
        <Choice
          label="Range"
          options={[
            ['hour', 'Hour'],
            ['day', 'Day'],
            ['month', 'Month'],
          ]}
          value={range}
          onChange={setRange}
        />
      </header>
      {error && <Problem what="the chart" error={error} stale={!!data} />}
      {loading && total === 0 && <Empty title="Counting…" />}
      {!loading && data && total === 0 && (
        <Empty title={`Nothing falls due in the next ${range}`} />
      )}
      {data && total > 0 && (
        <>
          <Chart key={data.step} {...data} total={total} />
          <footer>
            <span>A schedule counts once, at its next time.</span>
            <span>Counted {formatSpan(Date.now() - receivedAt + data.age)} ago</span>
          </footer>
        </>
      )}
    </section>
  );
}

function Chart({ step, steps, total }: ApiForecast & { total: number }) {
  const { zone } = useDashboard();
  const [picked, setPicked] = useState<number>();
  const peak = Math.max(...steps.map(({ count }) => count));
  const index = picked ?? steps.findIndex(({ count }) => count === peak);
  const { from = '', count = 0 } = steps[index] ?? {};

  const style = step < DAY ? 'clock' : 'dayAndClock';
  const span = [from, Date.parse(from) + step].map((at) => formatTime(at, zone, style)).join(' – ');
  const move = (event: KeyboardEvent) => {
    const by = MOVES[event.key];
    if (by) setPicked(Math.min(steps.length - 1, Math.max(0, index + by)));
  };

  return (
    <div class="chart">
      <p class="readout">
        <span>
          <strong>{counted(total, 'message')}</strong>
        </span>
        <span aria-live={picked === undefined ? 'off' : 'polite'}>
          {picked === undefined && 'Peak: '}
          <strong>{formatCount(count)}</strong> at {span}
        </span>
      </p>
      <div
        class="bars"
        role="group"
        aria-label="Chart. The arrow keys read each step."
        tabIndex={0}
        onKeyDown={move}
        onBlur={() => setPicked(undefined)}
        onMouseLeave={() => setPicked(undefined)}
      >
        {steps.map(({ count }, at) => (
          <div class={at === index ? 'picked' : undefined} onMouseEnter={() => setPicked(at)}>
            {count > 0 && <div style={{ height: `${(100 * count) / peak}%` }} />}
          </div>
        ))}
      </div>
      <div class="ticks" aria-hidden>
        {steps
          .filter((_, at) => at % (steps.length / TICKS) === 0)
          .map((tick) => (
            <span>{formatTime(tick.from, zone, step < DAY ? 'clock' : 'day')}</span>
          ))}
      </div>
    </div>
  );
}
