import { ROOT } from '../lib/api.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatSpan, LOCAL_ZONE } from '../lib/format.js';
import { Choice, Link } from './common.js';
import { Tabs } from './views.js';

export function Header(props: {
  countedAt: string | undefined;
  failing: boolean;
  isReadOnly: boolean;
  onLive: (live: boolean) => void;
  onRefresh: () => void;
  onZone: (zone: string) => void;
  onAccess: () => void;
}) {
  const { now, zone, pollSettings } = useDashboard();
  const zones = [...new Set([LOCAL_ZONE, 'UTC'])];
  return (
    <header class="top">
      <h1>
        <Link to={{}}>
          <img src={`${ROOT}icon.svg`} alt="" width="22" height="22" />
          Pitstop
        </Link>
      </h1>
      <Tabs />
      {props.isReadOnly && <span class="tag">Read-only</span>}
      <span class={props.failing ? 'age late' : 'age'} title={props.countedAt}>
        {props.countedAt && `Counted ${formatSpan(now - Date.parse(props.countedAt))} ago`}
      </span>
      <div class="buttons">
        <button onClick={props.onAccess}>Access</button>
        <button onClick={props.onRefresh}>Refresh</button>
        <button
          class={props.failing ? 'live failing' : 'live'}
          aria-pressed={pollSettings.live}
          onClick={() => props.onLive(!pollSettings.live)}
        >
          Live
        </button>
        <Choice
          label="Time zone"
          options={zones.map((name) => [name, name.replaceAll('_', ' ')])}
          value={zone}
          onChange={props.onZone}
        />
      </div>
    </header>
  );
}
