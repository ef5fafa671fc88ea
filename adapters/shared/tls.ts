/** What every adapter says about TLS. */
import { MessagingError } from '../../src/core/adapter/index.js';

/** The cure for a failure to connect, if the code of Node's error says that TLS was at fault. */
export function tlsHint(code: unknown): string | undefined {
  return /CERT|SSL|TLS|SIGNATURE/.test(String(code))
    ? 'Check the option "tls", and the host name in the URL'
    : undefined;
}

/** @param schemes Those that are encrypted. */
export function notEncrypted(url: string, schemes: string): MessagingError {
  return new MessagingError('INVALID_OPTION', `The option "tls" is set, but ${url} is not encrypted. Use ${schemes}.`);
}
