/**
 * Returns a function that schedules `run`, and has no effect while a run is already scheduled.
 *
 * @param defer Calls its argument later. Default: `setImmediate`.
 */
export function coalesce(run: () => void, defer = (later: () => void): unknown => setImmediate(later)): () => void {
  let scheduled = false;
  const runNow = (): void => {
    scheduled = false;
    run();
  };
  return () => {
    if (scheduled) return;
    scheduled = true;
    defer(runNow);
  };
}
