import { MessagingError } from '../../errors/messaging-error.js';
import type { Reporter } from '../../errors/reporter.js';

/** Counts the messages that a loss will repeat, and returns the loss's error with a word about them. */
export function noteRepeats(reporter: Reporter, loss: MessagingError, repeats: number): MessagingError {
  if (repeats === 0) return loss;
  reporter.counts.replayed += repeats;
  const text = `${repeats} message(s) that were under way may be handled twice: make handlers idempotent, or set "dedupe".`;
  return new MessagingError(loss.code, `${loss.message} ${text}`, { cause: loss.cause });
}
