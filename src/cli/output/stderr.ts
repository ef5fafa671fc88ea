/** Everything that goes to stderr, a line at a time and without secrets. */
import { printable } from '../../core/errors/text.js';

const CLEAR_LINE = '\r\x1b[K';
const MAX_LENGTH = 2000;

let quiet = false;
let progressShown = false;

export function setQuiet(): void {
  quiet = true;
}

/** Prints a warning or an error. */
export function warn(text: string): void {
  clearProgress();
  process.stderr.write(`patchbus: ${printable(withoutSecrets(text), MAX_LENGTH)}\n`);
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
