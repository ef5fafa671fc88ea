import { type ErrorCode, MessagingError } from '../core/errors/messaging-error.js';

/** Scripts branch on these, so a number never changes its meaning. */
export const EXIT = {
  ok: 0,
  failed: 1,
  usage: 2,
  connection: 3,
  auth: 4,
  timeout: 5,
  noResponder: 6,
  remote: 7,
  input: 8,
} as const;

const BY_CODE: Readonly<Record<ErrorCode, number>> = {
  INVALID_CHANNEL: EXIT.usage,
  INVALID_FILTER: EXIT.usage,
  INVALID_OPTION: EXIT.usage,
  UNSUPPORTED: EXIT.usage,
  CONNECTION: EXIT.connection,
  AUTH: EXIT.auth,
  TIMEOUT: EXIT.timeout,
  NO_RESPONDER: EXIT.noResponder,
  REMOTE: EXIT.remote,
  ENCODE: EXIT.input,
  DECODE: EXIT.input,
  VALIDATION: EXIT.input,
  TOO_LARGE: EXIT.input,
  OVERFLOW: EXIT.failed,
  REJECTED: EXIT.failed,
  CLOSED: EXIT.failed,
};

/** Ends the command: its message is printed as one line, and the process exits with `exitCode`. */
export class CommandError extends Error {
  readonly exitCode: number;

  constructor(exitCode: number, message: string) {
    super(message);
    this.exitCode = exitCode;
  }
}

export const usageError = (message: string): CommandError => new CommandError(EXIT.usage, message);
export const inputError = (message: string): CommandError => new CommandError(EXIT.input, message);

export function exitCodeOf(error: unknown): number {
  if (error instanceof CommandError) return error.exitCode;
  return error instanceof MessagingError ? BY_CODE[error.code] : EXIT.failed;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
