import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Fields } from './api.js';
import type { Navigate, PageState } from './page-state.js';
import type { PollSettings } from './poll.js';

/** A request that changes something on the server, with the texts that the user sees for it. */
export interface Change {
  method?: 'POST' | 'DELETE';
  route: string;
  fields: Fields;
  body?: object;
  /**
   * The number of messages that the user has agreed to change. They are changed in several
   * requests with a `cursor`, and never more than this many.
   */
  total?: number;
  /** Returns the text to show when the change has succeeded. */
  done: (answer: { count: number; expired: number }) => string;
  /** A confirmation that the user must accept before the request is sent. */
  question?: {
    title: string;
    detail: string;
    confirm: string;
    /** The text of the button that declines, where "Cancel" would be ambiguous. */
    decline?: string;
    danger?: boolean;
  };
}

/** The context that all components of the page share. */
export interface Dashboard {
  /** The current time by the database's clock, which decides what is late. */
  now: number;
  /** How far that clock is ahead of the browser's. */
  skew: number;
  /** The zone that times are shown in. */
  zone: string;
  readOnly: boolean;
  pollSettings: PollSettings;
  pageState: PageState;
  navigate: Navigate;
  /**
   * Confirms and sends a change, or shows the error of a promise for one. Resolves to whether it
   * succeeded.
   */
  applyChange: (change: Change | Promise<Change>) => Promise<boolean>;
}

export const DashboardContext = createContext(undefined as unknown as Dashboard);

export const useDashboard = () => useContext(DashboardContext);
