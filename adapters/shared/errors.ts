/** The wording of the errors that every adapter has. */
import { type ErrorCode, MessagingError, reasonOf } from '../../src/core/adapter/index.js';

/** An error's code, and the hint that ends its text. */
export type Diagnosis = readonly [ErrorCode, string];

export const BAD_CREDENTIALS: Diagnosis = ['AUTH', 'Check the user name and password'];
export const ACCESS_DENIED: Diagnosis = ['AUTH', "Check the broker's access rules"];
export const TOO_LARGE: Diagnosis = ['TOO_LARGE', "Make it smaller, or raise the broker's limit"];
export const UNKNOWN_REFUSAL: Diagnosis = ['REJECTED', "See the broker's log"];

/** An error that reads "<what>: <reason>. <hint>.", and keeps the cause. A `MessagingError` is returned as it is. */
export function asMessagingError(
  what: string,
  cause: unknown,
  [code, hint]: Diagnosis,
  reason = reasonOf(cause),
): MessagingError {
  if (cause instanceof MessagingError) return cause;
  return new MessagingError(code, `${what}: ${reason}. ${hint}.`, { cause });
}

/** For a failure to connect. If `code`, that of Node's error, is about TLS, the hint names the TLS settings. */
export function unreachable(code: unknown, hint = 'Check the address, and that the broker is running'): Diagnosis {
  const isTls = /CERT|SSL|TLS|SIGNATURE/.test(String(code));
  return ['CONNECTION', isTls ? 'Check the option "tls", and the host name in the URL' : hint];
}

/** @param schemes The adapter's encrypted URL schemes, to suggest in the error. */
export function notEncrypted(url: string, schemes: string): MessagingError {
  return new MessagingError('INVALID_OPTION', `The option "tls" is set, but ${url} is not encrypted. Use ${schemes}.`);
}
