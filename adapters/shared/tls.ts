/** The error messages about TLS that all adapters share. */
import { MessagingError } from '../../src/core/adapter/index.js';

/** The hint for a failure to connect, if the code of Node's error points to TLS. */
export function tlsHint(code: unknown): string | undefined {
  return /CERT|SSL|TLS|SIGNATURE/.test(String(code))
    ? 'Check the option "tls", and the host name in the URL'
    : undefined;
}

/** @param schemes The adapter's encrypted URL schemes, to suggest in the error. */
export function notEncrypted(url: string, schemes: string): MessagingError {
  return new MessagingError('INVALID_OPTION', `The option "tls" is set, but ${url} is not encrypted. Use ${schemes}.`);
}
