import { useState } from 'preact/hooks';
import { LOCAL_ZONE } from './format.js';

const KEY = 'pitstop:utc';

/** Returns the zone that times are shown in. The browser remembers a choice of UTC. */
export function useZone(): [string, (zone: string) => void] {
  const [zone, setZone] = useState(() => (wasUtcChosen() ? 'UTC' : LOCAL_ZONE));
  const choose = (chosen: string) => {
    setZone(chosen);
    try {
      localStorage.setItem(KEY, String(chosen === 'UTC'));
    } catch {
      // Without local storage, the choice lasts only until a reload.
    }
  };
  return [zone, choose];
}

function wasUtcChosen(): boolean {
  try {
    return localStorage.getItem(KEY) === 'true';
  } catch {
    return false;
  }
}
