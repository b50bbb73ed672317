/** Writes to stderr, so that stdout holds only the report. */
export function progress(text) {
  const seconds = Math.floor(process.uptime());
  const time = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, '0')}`;
  console.error(`${time.padStart(5)}  ${text}`);
}
