import { type ErrorCode, MessagingError, reasonOf } from '../../src/core/adapter/index.js';
import { tlsHint } from '../shared/tls.js';

/** "Bad user name or password" and "not authorized" in 3.1.1 and in 5, "banned", "bad authentication method". */
const AUTH_CODES: readonly unknown[] = [4, 5, 0x86, 0x87, 0x8a, 0x8c];
/** "Unacceptable protocol version" in 3.1.1 and in 5. */
const VERSION_CODES: readonly unknown[] = [1, 0x84];

const REFUSALS: Readonly<Record<number, readonly [ErrorCode, string]>> = {
  135: ['AUTH', "Check the broker's access rules"],
  143: ['INVALID_CHANNEL', 'Use another name'],
  144: ['INVALID_CHANNEL', 'Use another name'],
  149: ['TOO_LARGE', "Make it smaller, or raise the broker's limit"],
  158: ['UNSUPPORTED', 'Do without "group" and shared responders'],
  162: ['UNSUPPORTED', 'Subscribe without wildcards'],
};

function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | undefined)?.code;
}

export function connectError(url: string, cause: unknown): MessagingError {
  if (cause instanceof MessagingError) return cause;
  const code = codeOf(cause);
  const text = `Cannot connect to ${url}: ${reasonOf(cause)}.`;
  if (AUTH_CODES.includes(code))
    return new MessagingError('AUTH', `${text} Check the user name and password.`, { cause });
  const cure = VERSION_CODES.includes(code)
    ? 'For a broker without MQTT 5, add "?version=3.1.1" to the URL'
    : (tlsHint(code) ?? 'Check the address, and that the broker is running');
  return new MessagingError('CONNECTION', `${text} ${cure}.`, { cause });
}

/**
 * @param what Completes "The broker refused …".
 * @param reasonCode From the PUBACK or SUBACK.
 */
export function toMessagingError(what: string, cause: unknown, reasonCode: number | undefined): MessagingError {
  const [code, cure] = REFUSALS[reasonCode ?? 0] ?? ['REJECTED', "See the broker's log"];
  return new MessagingError(code, `The broker refused ${what}: ${reasonOf(cause)}. ${cure}.`, { cause });
}
