import { codeOf, type ErrorCode, MessagingError, wrapError } from '../core/errors/messaging-error.js';
import type { Reporter } from '../core/errors/reporter.js';
import { quote, reasonOf } from '../core/errors/text.js';

/** An error that the gateway wrote for a client. No other error's text may reach one. */
export class ClientError extends MessagingError {}

/** The failures that a client's own message can cause. They are logged, but not reported as errors of the bus. */
const CAUSED_BY_CLIENT: Partial<Record<ErrorCode, string>> = {
  NO_RESPONDER: 'nobody responds there. Check the name, or start a responder',
  INVALID_CHANNEL: 'its broker cannot carry that name',
  INVALID_OPTION: 'its broker does not take these options or headers',
  UNSUPPORTED: 'its broker does not support these options or headers',
  TOO_LARGE: 'the message is too large for its broker',
};

export function overLimit(what: string, option: string, limit: number): ClientError {
  const text = `The gateway allows at most ${limit} ${what}. Use fewer, or raise its "${option}".`;
  return new ClientError('OVERFLOW', text);
}

export function goingAway(): ClientError {
  return new ClientError('CONNECTION', 'The gateway is closing this connection.');
}

/** Runs one of the core's checks. Its error may be shown to the client, since it mentions only the client's input. */
export function checkInput<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof MessagingError ? new ClientError(error.code, error.message) : error;
  }
}

/** Keeps the code of a failure behind the gateway, but replaces its text, which may name the broker. */
export function toClientError(cause: unknown, channel: string, reporter: Reporter): ClientError {
  if (cause instanceof ClientError) return cause;
  const code = codeOf(cause);
  const prefix = `The gateway could not serve ${quote(channel)}`;
  const explanation = CAUSED_BY_CLIENT[code];
  if (explanation) {
    reporter.log('debug', `${prefix}: ${reasonOf(cause)}.`);
    return new ClientError(code, `${prefix}: ${explanation}.`);
  }
  // The client is told each time, and may try as often as it likes.
  reporter.report(wrapError(prefix, cause), { key: `gateway ${code}` });
  const text = `${prefix}: its broker failed. The gateway's log says how.`;
  return new ClientError(code === 'CLOSED' ? 'CONNECTION' : code, text);
}
