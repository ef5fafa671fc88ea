/** From URIs to channels. The session checks each channel again, against its broker. */
import { MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { checkChannel } from '../../../core/channels/names.js';
import { quote } from '../../../core/errors/text.js';
import { ClientError, checkInput } from '../../client-error.js';

const MAX_PREFIXES = 100;
const MAX_URI_LENGTH = 2048;
const URL_BASE = /^[a-z][a-z0-9+.-]*:\/\/[^/#]*(?:\/wamp(?=[/#]))?[/#]*/i;

/** `http://host/wamp/calc#add` is `calc/add`. */
export function channelOfUrl(uri: string): string {
  if (uri.length > MAX_URI_LENGTH) throw invalid(uri, `it may have at most ${MAX_URI_LENGTH} characters`);
  let name: string;
  try {
    name = decodeURIComponent(uri.replace(URL_BASE, '').replace(/\/?#(?=.)/, '/'));
  } catch {
    throw invalid(uri, 'a "%" must start an escape of UTF-8');
  }
  return withoutWildcards(name);
}

/** `calc.add` is `calc/add`. */
export function channelOfDotted(uri: string): string {
  if (/[\s/]|^\.|\.\.|\.$/.test(uri)) throw invalid(uri, 'its parts may not be empty, or hold a space or "/"');
  return withoutWildcards(uri.replaceAll('.', '/'));
}

/** The abbreviations that one version 1 client has declared. */
export class Prefixes {
  readonly #uris = new Map<string, string>();

  /** Throws `MalformedFrame` past a limit: to go on without the prefix would send messages to the wrong channel. */
  set(prefix: string, uri: string): void {
    if (prefix.length + uri.length > MAX_URI_LENGTH) {
      throw new MalformedFrame(`a prefix and its URI may have at most ${MAX_URI_LENGTH} characters`);
    }
    if (this.#uris.size >= MAX_PREFIXES && !this.#uris.has(prefix)) {
      throw new MalformedFrame(`a client may have at most ${MAX_PREFIXES} prefixes`);
    }
    this.#uris.set(prefix, uri);
  }

  expand(name: string): string {
    const colon = name.indexOf(':');
    const uri = colon < 0 || name.startsWith('//', colon + 1) ? undefined : this.#uris.get(name.slice(0, colon));
    return uri === undefined ? name : uri + name.slice(colon + 1);
  }
}

/** A WAMP subscriber is not told an event's channel, so a wildcard would be of no use to it. */
function withoutWildcards(name: string): string {
  checkInput(() => checkChannel(name));
  return name;
}

function invalid(uri: string, reason: string): ClientError {
  return new ClientError('INVALID_CHANNEL', `The URI ${quote(uri)} is not valid: ${reason}.`);
}
