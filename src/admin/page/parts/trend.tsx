import { useState } from 'preact/hooks';
import type { ApiTrend, ForecastRange } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatCount, formatLength, formatSpan } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Bars, RangeChoice } from './bars.js';
import { Empty, Problem } from './common.js';

type Counts = Pick<ApiTrend['steps'][number], 'acked' | 'failed' | 'cancelled'>;

/** Charts the outcomes, lateness and duration of one topic's attempts, from its history. */
export function Trend({ topic }: { topic: string }) {
  const [range, setRange] = useState<ForecastRange>('hour');
  const {
    data,
    receivedAt = 0,
    error,
    loading,
  } = usePoll<ApiTrend>('trend', { range, topic }, useDashboard().pollSettings);
  const sum = (name: keyof Counts) => data?.steps.reduce((all, step) => all + step[name], 0) ?? 0;
  const isEmpty = !data?.steps.some(
    ({ acked, failed, cancelled, duration }) => acked + failed + cancelled > 0 || duration,
  );

  return (
    <section class="panel trend" aria-label="Trend" aria-busy={loading}>
      <header>
        <h2>
          Trend <span class="muted">in {topic}</span>
        </h2>
        <RangeChoice value={range} onChange={setRange} />
      </header>
      {error && <Problem what="the charts" error={error} stale={!!data} />}
      {loading && isEmpty && <Empty title="Counting…" />}
      {!loading && data && isEmpty && (
        <Empty title={`No attempt is on record in the last ${range}`}>
          An attempt is recorded when it ends, if its topic has keepHistory.
        </Empty>
      )}
      {data && !isEmpty && (
        <>
          <div class="charts" key={data.step}>
            <Bars
              name="Acks and failures"
              class="outcomes"
              step={data.step}
              steps={data.steps.map(({ from, acked, failed, cancelled }) => ({
                from,
                whole: acked + failed + cancelled,
                part: failed,
                top: cancelled,
              }))}
              summary={
                <Outcomes
                  acked={sum('acked')}
                  failed={sum('failed')}
                  cancelled={sum('cancelled')}
                />
              }
              describe={(index) => <Outcomes {...data.steps[index]!} />}
            />
            <Timing name="Lateness" of="lateness" trend={data} />
            <Timing name="Duration" of="duration" trend={data} />
          </div>
          <footer>
            <span>
              The darker part of a bar is p50, and the whole is p99. Lateness is that of first
              attempts.
            </span>
            <span>Counted {formatSpan(Date.now() - receivedAt + data.age)} ago</span>
          </footer>
        </>
      )}
    </section>
  );
}

function Outcomes({ acked, failed, cancelled }: Counts) {
  return (
    <>
      <strong>{formatCount(acked)}</strong> acked,{' '}
      <span class={failed > 0 ? 'dead' : ''}>{formatCount(failed)} failed</span>
      {cancelled > 0 && `, ${formatCount(cancelled)} cancelled`}
    </>
  );
}

function Timing({
  name,
  of,
  trend: { step, steps },
}: {
  name: string;
  of: 'lateness' | 'duration';
  trend: ApiTrend;
}) {
  const describe = (index: number) => {
    const timing = steps[index]![of];
    return (
      <strong>
        {timing ? `p50 ${formatLength(timing.p50)}, p99 ${formatLength(timing.p99)}` : 'none'}
      </strong>
    );
  };
  const bars = steps.map((each) => ({
    from: each.from,
    whole: each[of]?.p99 ?? 0,
    part: each[of]?.p50,
  }));
  return (
    <Bars
      name={name}
      class="timing"
      step={step}
      steps={bars}
      summary={<strong>{name}</strong>}
      describe={describe}
    />
  );
}
