import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Fields } from './api.js';
import type { Go, Place } from './place.js';
import type { Pace } from './poll.js';

export interface Change {
  method?: 'POST' | 'DELETE';
  route: string;
  fields: Fields;
  body?: object;
  /** For a change that is made in parts, each answer of which gives a `cursor`: about how many in all. */
  total?: number;
  /** What to tell the reader once it is done. */
  done: (answer: { count: number } | undefined) => string;
  /** Asked first. */
  question?: { title: string; detail: string; confirm: string; danger?: boolean };
}

/** What every part of the page shares. */
export interface Dashboard {
  /** By the database's clock, which decides what is late. */
  now: number;
  /** How far that clock is ahead of the browser's. */
  skew: number;
  /** The zone that times are shown in. */
  zone: string;
  readOnly: boolean;
  pace: Pace;
  place: Place;
  go: Go;
  /** Gives whether the change was made. */
  make: (change: Change) => Promise<boolean>;
}

export const DashboardContext = createContext(undefined as unknown as Dashboard);

export const useDashboard = () => useContext(DashboardContext);
