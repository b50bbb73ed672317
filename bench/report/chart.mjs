import { contenders } from '../contenders/index.mjs';
import drain from '../scenarios/drain.mjs';
import { CONCURRENCY, PAYLOAD_BYTES } from '../settings.mjs';
import { number } from './tables.mjs';

const BARS = {
  pitstop: 'Pitstop on MongoDB',
  floor: 'Bare MongoDB driver loop',
  bullmq: 'BullMQ on Redis, fsync always',
  'bullmq-everysec': 'BullMQ on Redis, fsync each second',
  agenda: 'Agenda on MongoDB',
  'mongo-jobs': 'mongo-jobs on MongoDB',
};

// Middle tones, since a page's theme need not be the one that an image is told of.
const [INK, GREY, ACCENT] = ['#737d8a', '#8b949e', '#2f81f7'];
const [WIDTH, LEFT, LONGEST, TOP, ROW] = [760, 280, 410, 62, 32];

/** The README's chart, as SVG: the rate at which each contender drains a backlog. */
export function chart(results) {
  const bars = Object.keys(contenders)
    .filter((contender) => contender in BARS)
    .map((contender) => ({ contender, rate: results.figure(drain, 'rate', contender) }))
    .filter(({ rate }) => !Number.isNaN(rate))
    .sort((a, b) => b.rate - a.rate);
  if (bars.length === 0) throw new Error('The chart needs results of the "drain" scenario');

  const rows = bars.map(({ contender, rate }, index) => {
    const y = TOP + index * ROW;
    const length = Math.max(2, Math.round((rate / bars[0].rate) * LONGEST));
    const ours = contender === 'pitstop';
    return `<g${ours ? ` fill="${ACCENT}" font-weight="700"` : ''}>
    <text x="${LEFT - 12}" y="${y + 16}" text-anchor="end">${BARS[contender]}</text>
    <rect x="${LEFT}" y="${y}" width="${length}" height="22" rx="3" fill="${ours ? ACCENT : GREY}"/>
    <text x="${LEFT + length + 8}" y="${y + 16}">${number(rate)}</text>
  </g>`;
  });
  const height = TOP + bars.length * ROW;
  const summary = bars.map(({ contender, rate }) => `${BARS[contender]}: ${number(rate)}`);
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="system-ui, sans-serif" font-size="14" fill="${INK}">
  <title>Messages a second. ${summary.join('; ')}</title>
  <text x="8" y="22" font-size="17" font-weight="700">Delivering a backlog, messages a second</text>
  <text x="8" y="43">One process, concurrency ${CONCURRENCY}, an empty handler, ${PAYLOAD_BYTES}-byte messages</text>
  ${rows.join('\n  ')}
</svg>
`;
}
