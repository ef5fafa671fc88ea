/** Opens sockets, for the adapters whose client library leaves that to them. */
import { connect as connectTcp, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { BrokerUrl, ConnectContext, MessagingError } from '../../src/core/adapter/index.js';

export type Host = BrokerUrl['hosts'][number];
export type Address = { readonly host: string; readonly port: number };

/**
 * Tries the hosts in order until `open` succeeds or the broker refuses the login. The core ends the whole attempt at
 * `connectTimeout`, so `open` is given each host's share of that time: a silent host must leave time for the others.
 */
export async function tryHosts<T>(
  { hosts }: BrokerUrl,
  context: ConnectContext,
  open: (host: Host, timeout: number) => Promise<T>,
): Promise<T> {
  let failure: unknown;
  for (const host of hosts) {
    context.signal.throwIfAborted();
    try {
      return await open(host, Math.ceil(context.connectTimeout / hosts.length));
    } catch (error) {
      if ((error as MessagingError).code === 'AUTH') throw error;
      failure = error;
    }
  }
  throw failure;
}

/** Adds the host as the server name (SNI), unless `tls` has one. TLS does not allow an IP address as that name. */
export function withServerName(host: string, tls: object | undefined): object {
  return { ...(!isIP(host) && { servername: host }), ...tls };
}

/** Opens a TLS socket if `tls` is given, and otherwise a TCP one. */
export function openStream({ host, port }: Address, tls: object | undefined, onConnect: () => void): Socket {
  return tls ? connectTls({ ...tls, host, port }, onConnect) : connectTcp({ host, port }, onConnect);
}
