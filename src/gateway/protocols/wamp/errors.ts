/** Converts between WAMP's errors and those of the bus. */

import type { Packet } from '../../../core/adapter/contract.js';
import { keepLiterals } from '../../../core/codecs/json-number.js';
import { fromUtf8 } from '../../../core/codecs/utf8.js';
import type { ErrorCode } from '../../../core/errors/messaging-error.js';
import { readFailure } from '../../../core/extension.js';
import { ClientError } from '../../client-error.js';
import { isDict } from './messages.js';
import type { Payload } from './payloads.js';

/** The `name` of a failure that a WAMP callee sent. */
const CALLEE_FAILURE = 'WampError';
const NO_FIELDS: Record<string, unknown> = {};
const ERROR_URI = /^[^\s#]{1,255}$/;

const URIS: Partial<Record<ErrorCode, string>> = {
  AUTH: 'wamp.error.not_authorized',
  NO_RESPONDER: 'wamp.error.no_such_procedure',
  INVALID_CHANNEL: 'wamp.error.invalid_uri',
  INVALID_OPTION: 'wamp.error.option_not_allowed',
  ENCODE: 'wamp.error.invalid_argument',
  TIMEOUT: 'wamp.error.timeout',
  TOO_LARGE: 'wamp.error.payload_size_exceeded',
};

const parseFields = (json: string): Record<string, unknown> =>
  keepLiterals(json, JSON.parse(json)) as Record<string, unknown>;

/** An error with its URI. */
export class WampError extends Error {
  readonly uri: string;
  readonly payload: Payload;

  constructor(uri: string, message: string, payload: Payload = { args: [message] }) {
    super(message);
    this.uri = uri;
    this.payload = payload;
  }

  /** Rethrows anything but a `ClientError`: that is the gateway's own failure, whose text a client must not see. */
  static from(cause: unknown): WampError {
    if (cause instanceof WampError) return cause;
    if (!(cause instanceof ClientError)) throw cause;
    return new WampError(URIS[cause.code] ?? `patchbus.error.${cause.code.toLowerCase()}`, cause.message);
  }

  /** From a reply with the status `'error'`. */
  static fromReply(packet: Packet): WampError {
    const { name, message, code } = readFailure(packet);
    const { uri, args, kwargs } = name === CALLEE_FAILURE ? parseFields(fromUtf8(packet.body)) : NO_FIELDS;
    if (typeof uri === 'string' && ERROR_URI.test(uri) && Array.isArray(args)) {
      return new WampError(uri, message, { args, kwargs: isDict(kwargs) ? kwargs : undefined });
    }
    // These two are how an exposed service answers for a method that it lacks, and for arguments that it cannot take.
    const known = code === 'UNSUPPORTED' ? URIS.NO_RESPONDER : code === 'VALIDATION' ? URIS.ENCODE : undefined;
    return new WampError(known ?? 'wamp.error.runtime_error', message, { args: [message], kwargs: { name, code } });
  }

  /** The data of a failure on the bus. A patchbus requester reads the first three fields, and a gateway the rest. */
  get failure(): object {
    return { name: CALLEE_FAILURE, message: this.message, code: this.uri, uri: this.uri, ...this.payload };
  }
}
