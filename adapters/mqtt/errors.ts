import mqtt from 'mqtt';
import type { MessagingError } from '../../src/core/adapter/index.js';
import type { Diagnosis } from '../shared/errors.js';
import {
  ACCESS_DENIED,
  asMessagingError,
  BAD_CREDENTIALS,
  TOO_LARGE,
  UNKNOWN_REFUSAL,
  unreachable,
} from '../shared/errors.js';

/** "Bad user name or password" and "not authorized" in 3.1.1 and in 5, "banned", "bad authentication method". */
const AUTH_CODES: readonly unknown[] = [4, 5, 0x86, 0x87, 0x8a, 0x8c];
/** "Unacceptable protocol version" in 3.1.1 and in 5. */
const VERSION_CODES: readonly unknown[] = [1, 0x84];

/** The error code and the hint for a reason code in a PUBACK or SUBACK. */
const DIAGNOSES: Readonly<Record<number, Diagnosis>> = {
  135: ACCESS_DENIED,
  143: ['INVALID_CHANNEL', 'Use another name'],
  144: ['INVALID_CHANNEL', 'Use another name'],
  149: TOO_LARGE,
  158: ['UNSUPPORTED', 'Do without "group" and shared responders'],
  162: ['UNSUPPORTED', 'Subscribe without wildcards'],
};

const SESSION_TAKEN_OVER = 0x8e;

export function reasonCodeText(code: number): string {
  return (mqtt.ReasonCodes as Record<number, string>)[code] || `code ${code}`;
}

export function toDisconnectError(reasonCode: number): Error {
  if (reasonCode === SESSION_TAKEN_OVER) return new Error('another client connected with the same clientId');
  return new Error(`the broker disconnected (${reasonCodeText(reasonCode)})`);
}

export function toConnectError(url: string, cause: unknown): MessagingError {
  const code = (cause as { code?: unknown } | undefined)?.code;
  const hint = VERSION_CODES.includes(code)
    ? 'For a broker without MQTT 5, add "?version=3.1.1" to the URL'
    : undefined;
  const diagnosis = AUTH_CODES.includes(code) ? BAD_CREDENTIALS : unreachable(code, hint);
  return asMessagingError(`Cannot connect to ${url}`, cause, diagnosis);
}

/** For a failed PUBACK or SUBACK. `what` completes the sentence "The broker refused …". */
export function toMessagingError(what: string, cause: unknown, reasonCode: number | undefined): MessagingError {
  return asMessagingError(`The broker refused ${what}`, cause, DIAGNOSES[reasonCode ?? 0] ?? UNKNOWN_REFUSAL);
}
