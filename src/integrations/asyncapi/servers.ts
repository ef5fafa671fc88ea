import { parseBrokerUrl } from '../../core/options/broker-url.js';
import type { AsyncApiServer } from './options.js';

/** What a broker writes between the levels of a channel. */
export type Separator = '/' | '.';

const PROTOCOLS = new Map<string, { protocol: string; separator: Separator; protocolVersion?: string }>([
  ['mqtts', { protocol: 'secure-mqtt', separator: '/' }],
  ['amqp', { protocol: 'amqp', separator: '.', protocolVersion: '0.9.1' }],
  ['amqps', { protocol: 'amqps', separator: '.', protocolVersion: '0.9.1' }],
  ['amqp1', { protocol: 'amqp1', separator: '.', protocolVersion: '1.0' }],
  ['amqp1s', { protocol: 'amqps', separator: '.', protocolVersion: '1.0' }],
  ['kafka', { protocol: 'kafka', separator: '.' }],
  ['kafkas', { protocol: 'kafka-secure', separator: '.' }],
]);

/** Returns a broker's AsyncAPI Server Object, and the separator that it uses in channel names. */
export function describeServer(server: string | AsyncApiServer) {
  const { url, description } = typeof server === 'string' ? { url: server, description: undefined } : server;
  const { scheme, hosts, path } = parseBrokerUrl(url);
  const { separator, ...protocol } = PROTOCOLS.get(scheme) ?? { protocol: scheme, separator: '/' as Separator };
  const addresses = hosts.map(({ host, port }) => (host.includes(':') ? `[${host}]` : host) + (port ? `:${port}` : ''));
  // Braces would be read as a server variable.
  const pathname = path.length > 1 ? path.replace(/[{}]/g, encodeURIComponent) : undefined;
  return { separator, object: { host: addresses.join(',') || 'localhost', ...protocol, pathname, description } };
}
