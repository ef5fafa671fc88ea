/** Everything that goes to stderr, a line at a time and without secrets. */
import { RateLimiter } from '../../core/errors/rate-limiter.js';
import { printable } from '../../core/errors/text.js';

const CLEAR_LINE = '\r\x1b[K';
const MAX_LENGTH = 2000;
/** How many warnings of one kind are printed in full before they are summarised. */
const BURST = 20;

const limiter = new RateLimiter(BURST);
let quiet = false;
let progressShown = false;

export function setQuiet(): void {
  quiet = true;
}

/** Prints a warning or an error. */
export function warn(text: string): void {
  clearProgress();
  process.stderr.write(`patchbus: ${printable(withoutSecrets(withFlags(text)), MAX_LENGTH)}\n`);
}

/** Prints a warning of a kind that every message could cause. */
export function warnLimited(kind: string, text: string): void {
  limiter.add(kind, (repeats) => warn(repeats === 0 ? text : `${text} (And ${repeats} more like it.)`));
}

/** Prints the warnings that are held back. */
export function flushWarnings(): void {
  limiter.flush();
}

/** Prints a status line, unless `--quiet` is given. */
export function info(text: string): void {
  if (!quiet) warn(text);
}

/** Shows `describe()`, in place on a terminal or else as a line every 5 s, until the returned function is called. */
export function showProgress(describe: () => string): () => void {
  const { isTTY } = process.stderr;
  const draw = (): void => {
    if (quiet) return;
    // A line that wrapped could not be drawn over.
    process.stderr.write(CLEAR_LINE + describe().slice(0, (process.stderr.columns || 80) - 1));
    progressShown = true;
  };
  const timer = isTTY ? setInterval(draw, 250) : setInterval(() => info(describe()), 5000);
  return () => {
    clearInterval(timer);
    clearProgress();
  };
}

/** "1 message", "1,200 messages". */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

function clearProgress(): void {
  if (progressShown) process.stderr.write(CLEAR_LINE);
  progressShown = false;
}

/** The library's advice names its own option, which the command sets from a flag. */
function withFlags(text: string): string {
  return text.replace('raise "maxMessageBytes"', 'raise --max-bytes');
}

/** The library hides the secrets in the broker's URL, but a misplaced URL may be quoted as a file or group name. */
function withoutSecrets(text: string): string {
  let safe = text;
  for (const word of process.argv) {
    const [, credentials, query] = /:\/\/(.*@)?[^?]*(\?.+)?/s.exec(word) ?? [];
    if (credentials) safe = safe.replaceAll(`://${credentials}`, '://');
    if (query) safe = safe.replaceAll(query, '');
  }
  return safe;
}
