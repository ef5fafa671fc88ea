import { codeOf, type ErrorCode, MessagingError } from '../core/errors/messaging-error.js';
import type { Reporter } from '../core/errors/reporter.js';
import { quote, reasonOf } from '../core/errors/text.js';

/** An error that the gateway wrote for a client. No other error's text may reach one. */
export class Refusal extends MessagingError {}

/** The codes that a client's own message can earn. They are no news to the operator. */
const CLIENT_FAULTS: Partial<Record<ErrorCode, string>> = {
  NO_RESPONDER: 'nobody responds there. Check the name, or start a responder',
  INVALID_CHANNEL: 'its broker cannot carry that name',
  INVALID_OPTION: 'its broker does not take these options or headers',
  UNSUPPORTED: 'its broker does not support these options or headers',
  TOO_LARGE: 'the message is too large for its broker',
};

export function overLimit(what: string, option: string, limit: number): Refusal {
  return new Refusal('OVERFLOW', `The gateway allows at most ${limit} ${what}. Use fewer, or raise its "${option}".`);
}

export function goingAway(): Refusal {
  return new Refusal('CONNECTION', 'The gateway is closing this connection.');
}

/** Runs one of the core's checks, whose errors speak only of what the client gave. */
export function checked<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof MessagingError ? new Refusal(error.code, error.message) : error;
  }
}

/** What a client may know of a failure behind the gateway: its code, but not its text, which names the broker. */
export function refusalFor(cause: unknown, channel: string, reporter: Reporter): Refusal {
  if (cause instanceof Refusal) return cause;
  const code = codeOf(cause);
  const lead = `The gateway could not serve ${quote(channel)}`;
  const fault = CLIENT_FAULTS[code];
  if (fault) {
    reporter.log('debug', `${lead}: ${reasonOf(cause)}.`);
    return new Refusal(code, `${lead}: ${fault}.`);
  }
  reporter.report(new MessagingError(code, `${lead}: ${reasonOf(cause)}.`, { cause }));
  return new Refusal(
    code === 'CLOSED' ? 'CONNECTION' : code,
    `${lead}: its broker failed. The gateway's log says how.`,
  );
}
