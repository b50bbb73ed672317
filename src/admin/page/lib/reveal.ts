// Scrolls to what an address is about, which may be far down the page.
import type { PageState } from './page-state.js';

/** The panels load one by one, and push the subject down. It is kept in view for this long. */
const FOLLOW_FOR = 5_000;
/** The room, in pixels, that is left above the chosen topic. */
const ROW_MARGIN = 200;
const USER_EVENTS = ['wheel', 'keydown', 'pointerdown', 'touchstart'];

let stopFollowing = () => {};

export function reveal(pageState: PageState): void {
  stopFollowing();
  const subject = subjectOf(pageState);
  if (!subject) return;
  const observer = new ResizeObserver(() => scrollTo(subject));
  const timer = setTimeout(() => stopFollowing(), FOLLOW_FOR);
  const stop = () => {
    observer.disconnect();
    clearTimeout(timer);
    for (const name of USER_EVENTS) removeEventListener(name, stop);
  };
  for (const name of USER_EVENTS) addEventListener(name, stop, { passive: true });
  observer.observe(document.body);
  stopFollowing = stop;
}

function subjectOf(pageState: PageState): string | undefined {
  const { view, topic, state, idPrefix, key, tag, priority, group } = pageState;
  if (view === 'dead' && pageState.deadPage) return '.list';
  if (view === 'dead') return group && '.groups .chosen';
  if (view) return undefined;
  if (pageState.historyPage) return '.history';
  const isFiltered = [state, idPrefix, key, tag, priority, pageState.messagesPage].some(Boolean);
  if (isFiltered) return '.messages';
  return topic && '.topic-details';
}

function scrollTo(selector: string): void {
  const element = document.querySelector(selector);
  if (!element) return;
  if (element.matches('li')) return element.scrollIntoView({ block: 'nearest' });
  // The topics have a scroll box of their own, in which the chosen one may be out of sight.
  const row = document.querySelector<HTMLElement>('.topics .chosen');
  row?.closest('.scroll')?.scrollTo({ top: row.offsetTop - ROW_MARGIN });
  const { top } = element.getBoundingClientRect();
  if (top < 0 || top > innerHeight * 0.6) element.scrollIntoView();
}
