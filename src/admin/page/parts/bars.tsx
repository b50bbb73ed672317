import type { ComponentChildren } from 'preact';
import { useState } from 'preact/hooks';
import type { ForecastRange } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatTime } from '../lib/format.js';
import { Choice } from './common.js';

const DAY = 86_400_000;
const TICKS = 6;
const MOVES: Record<string, number> = { ArrowLeft: -1, ArrowRight: 1 };

/**
 * A chart with one bar for each step. A bar's `part` is drawn over its lower end and its `top` over
 * its upper end, each in another colour.
 */
export function Bars(props: {
  name: string;
  class?: string;
  step: number;
  steps: { from: string; whole: number; part?: number; top?: number }[];
  summary: ComponentChildren;
  describe: (index: number) => ComponentChildren;
}) {
  const { step, steps } = props;
  const { zone } = useDashboard();
  const [picked, setPicked] = useState<number>();
  const peak = Math.max(...steps.map(({ whole }) => whole));
  const index = picked ?? steps.findLastIndex(({ whole }) => whole === peak);
  const { from = '' } = steps[index] ?? {};
  const style = step < DAY ? 'clock' : 'dayAndClock';
  const span = [from, Date.parse(from) + step].map((at) => formatTime(at, zone, style)).join(' – ');
  const move = (event: KeyboardEvent) => {
    const by = MOVES[event.key];
    if (by) setPicked(Math.min(steps.length - 1, Math.max(0, index + by)));
  };
  const height = (value: number) => ({ height: `${(100 * value) / (peak || 1)}%` });

  return (
    <div class={`chart ${props.class ?? ''}`}>
      <p class="readout">
        <span>{props.summary}</span>
        <span aria-live={picked === undefined ? 'off' : 'polite'}>
          {picked === undefined && 'Peak: '}
          {props.describe(index)} at {span}
        </span>
      </p>
      <div
        class="bars"
        role="group"
        aria-label={`${props.name}. The arrow keys read each step.`}
        tabIndex={0}
        onKeyDown={move}
        onBlur={() => setPicked(undefined)}
        onMouseLeave={() => setPicked(undefined)}
      >
        {steps.map(({ whole, part = 0, top = 0 }, at) => (
          <div class={at === index ? 'picked' : undefined} onMouseEnter={() => setPicked(at)}>
            {whole > 0 && <div style={height(whole)} />}
            {top > 0 && (
              <div
                class="part upper"
                style={{ ...height(top), bottom: height(whole - top).height }}
              />
            )}
            {part > 0 && <div class="part" style={height(part)} />}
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

export function RangeChoice(props: {
  value: ForecastRange;
  onChange: (range: ForecastRange) => void;
}) {
  return (
    <Choice
      label="Range"
      options={[
        ['hour', 'Hour'],
        ['day', 'Day'],
        ['month', 'Month'],
      ]}
      {...props}
    />
  );
}
