import { reasonOf } from './text.js';

/** What kind of failure a {@link MessagingError} is. */
export type ErrorCode =
  | 'INVALID_CHANNEL'
  | 'INVALID_FILTER'
  | 'INVALID_OPTION'
  | 'UNSUPPORTED'
  | 'CONNECTION'
  | 'AUTH'
  | 'TIMEOUT'
  | 'NO_RESPONDER'
  | 'REMOTE'
  | 'ENCODE'
  | 'DECODE'
  | 'VALIDATION'
  | 'TOO_LARGE'
  | 'OVERFLOW'
  | 'REJECTED'
  | 'CLOSED';

/**
 * Every failure that patchbus raises. Branch on `code`; the text is for people.
 *
 * @example
 * try {
 *   await bus.request('math/add', { a: 1, b: 2 });
 * } catch (error) {
 *   if (error instanceof MessagingError && error.code === 'NO_RESPONDER') startWorker();
 * }
 */
export class MessagingError extends Error {
  override readonly name = 'MessagingError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** The code for an error that wraps `cause`: the cause's code if it is a `MessagingError`, else `otherwise`. */
export function codeOf(cause: unknown, otherwise: ErrorCode = 'REJECTED'): ErrorCode {
  return cause instanceof MessagingError ? cause.code : otherwise;
}

/** Whether `error` is a {@link MessagingError} with one of these codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): error is MessagingError {
  return error instanceof MessagingError && codes.includes(error.code);
}

/**
 * An error that reads "<what>: <the cause's text>. <hint>.", and keeps the cause.
 *
 * @param code Default: that of the cause.
 */
export function wrapError(what: string, cause: unknown, code = codeOf(cause), hint?: string): MessagingError {
  return new MessagingError(code, `${what}: ${reasonOf(cause)}.${hint ? ` ${hint}.` : ''}`, { cause });
}

/** A rejection handler for the `import()` of an optional peer, which says what to install. */
export function missingPackage(feature: string, name: string): (cause: unknown) => never {
  return (cause) => {
    const text = `${feature} needs the package ${name}. Run "npm install ${name}". (${reasonOf(cause)})`;
    throw new MessagingError('UNSUPPORTED', text, { cause });
  };
}
