/** The query parameters that RabbitMQ's own clients and amqplib take in a URL. */
import { readFile } from 'node:fs/promises';
import type { ConnectionOptions } from 'node:tls';
import { type BrokerUrl, MessagingError, quote, type Rule, reasonOf, rule } from '../../src/core/adapter/index.js';

const MECHANISMS = ['plain', 'amqplain', 'external'] as const;
export type Mechanism = (typeof MECHANISMS)[number];

/** The query's values, once they have passed {@link URI_RULES}. */
export interface UriQuery {
  heartbeat?: number;
  connection_timeout?: number;
  frame_max?: number;
  frameMax?: number;
  channel_max?: number;
  channelMax?: number;
  maxFrameSize?: number;
  locale?: string;
  cacertfile?: string;
  certfile?: string;
  keyfile?: string;
  password?: string;
  verify?: 'verify_peer' | 'verify_none';
  server_name_indication?: string;
}

/** The least that AMQP allows. */
const MIN_FRAME = 4096;
const frameSizes = rule.integer(MIN_FRAME, 2 ** 32 - 1);
const frameSize: Rule = {
  ...frameSizes,
  expected: `0 for no limit, or ${frameSizes.expected}`,
  accepts: (value) => value === 0 || frameSizes.accepts(value),
};
const channelCount = rule.integer(0, 65_535);
const mechanism: Rule = { ...rule.oneOf(...MECHANISMS), parse: (text) => text.toLowerCase() };

const TLS_RULES: Record<string, Rule> = {
  cacertfile: rule.text,
  certfile: rule.text,
  keyfile: rule.text,
  password: rule.text,
  verify: rule.oneOf('verify_peer', 'verify_none'),
  server_name_indication: rule.text,
  // These three tune Erlang's TLS, and have no counterpart in Node's.
  fail_if_no_peer_cert: rule.boolean,
  depth: rule.integer(0, 255),
  customize_hostname_check: rule.oneOf('https'),
};

export const URI_RULES: Record<string, Rule> = {
  heartbeat: { ...rule.integer(0, 65_535), expected: 'a whole number of seconds from 0 to 65535' },
  connection_timeout: rule.duration,
  frame_max: frameSize,
  frameMax: frameSize,
  channel_max: channelCount,
  channelMax: channelCount,
  maxFrameSize: frameSize,
  locale: rule.text,
  auth_mechanism: mechanism,
  ...TLS_RULES,
};

const SYNONYMS = [
  ['heartbeat', 'keepAlive'],
  ['frame_max', 'frameMax'],
  ['channel_max', 'channelMax'],
] as const;

/** Throws for parameters that contradict each other or the scheme. */
export function checkUriQuery({ query, scheme, safe }: BrokerUrl): void {
  const invalid = (text: string) => new MessagingError('INVALID_OPTION', `The query of ${safe} ${text}.`);
  for (const [one, other] of SYNONYMS) {
    if (query.has(one) && query.has(other))
      throw invalid(`has both "${one}" and "${other}", which set the same. Keep one`);
  }
  const secure = Object.keys(TLS_RULES).find((name) => query.has(name));
  if (secure && scheme === 'amqp') throw invalid(`has "${secure}", but amqp:// is not encrypted. Use amqps://`);
  if (query.has('keyfile') && !query.has('certfile')) throw invalid('has "keyfile" without "certfile". Add it');
  if (!mechanismsOf(query).every(mechanism.accepts))
    throw invalid(`needs each "auth_mechanism" to be ${mechanism.expected}`);
}

/** The mechanisms to try, in order. The parameter may stand several times. */
export function mechanismsOf(query: URLSearchParams): Mechanism[] {
  const named = query.getAll('auth_mechanism').map((text) => text.toLowerCase() as Mechanism);
  return named.length > 0 ? named : ['plain'];
}

/** The query's TLS settings. The files are read for each connection, so that a renewed certificate is used. */
export async function tlsOf(query: UriQuery): Promise<ConnectionOptions> {
  const { cacertfile, certfile, keyfile, password, verify, server_name_indication: name } = query;
  const tls: ConnectionOptions = {};
  if (cacertfile) tls.ca = await read('cacertfile', cacertfile);
  if (certfile) {
    tls.cert = await read('certfile', certfile);
    // As for Erlang, one file may hold both.
    tls.key = keyfile ? await read('keyfile', keyfile) : tls.cert;
  }
  if (password) tls.passphrase = password;
  if (verify) tls.rejectUnauthorized = verify === 'verify_peer';
  // For Erlang, "disable" turns off the check of the host's name, and leaves the check of the certificate's chain.
  if (name === 'disable') tls.checkServerIdentity = () => undefined;
  else if (name) tls.servername = name;
  return tls;
}

async function read(parameter: string, path: string): Promise<Buffer> {
  try {
    const content = await readFile(path);
    // OpenSSL would pass over it, and then blame the broker's certificate.
    if (!/-----BEGIN [A-Z0-9 ]+-----[ \t\r]*\n/.test(content.toString())) throw new Error('it is not in PEM form');
    return content;
  } catch (cause) {
    const text = `Cannot read ${quote(path)}, the "${parameter}" of the broker's URL: ${reasonOf(cause)}.`;
    throw new MessagingError('INVALID_OPTION', `${text} Check the path and the file.`, { cause });
  }
}
