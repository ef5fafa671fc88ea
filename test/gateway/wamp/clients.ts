import { once } from 'node:events';
import { promisify } from 'node:util';
import { expect, onTestFinished } from 'vitest';
import Wamp1 from 'wamp1';
import { Wampy } from 'wampy';
import { WebSocket } from 'ws';
import { start } from '../fixture.js';

export const startWamp = (options = {}, bus = undefined) => start({ wamp: true, ...options }, bus);

function socketTo(url, protocols, options = {}) {
  const ws = new WebSocket(url, protocols, options).on('error', () => {});
  onTestFinished(() => ws.terminate());
  return ws;
}

/** The `wamp1` client, once it is welcomed. */
export async function version1(url, protocols = ['wamp']) {
  let client;
  await new Promise((resolve) => {
    client = new Wamp1(socketTo(url, protocols), resolve);
  });
  const ask = promisify(client.call.bind(client));
  /** Resolves when the gateway has handled the earlier subscriptions. */
  const settled = () => ask('nobody#answers').catch(() => {});
  const follow = async (uri) => {
    const events = [];
    client.subscribe(uri, (event) => events.push(event));
    await settled();
    return events;
  };
  return Object.assign(client, { ask, follow, settled });
}

/** The `wampy` client, once it is welcomed. */
export async function version2(url, options = {}) {
  function ws(address, protocols) {
    return socketTo(address, protocols);
  }
  const client = new Wampy(url, { realm: 'realm1', ws, autoReconnect: false, ...options });
  await client.connect();
  const follow = async (topic) => {
    const events = [];
    await client.subscribe(topic, ({ argsList = [], argsDict }) =>
      events.push(argsDict ? [...argsList, argsDict] : argsList),
    );
    return events;
  };
  return Object.assign(client, { follow });
}

/** For what no well-behaved client would send. */
export async function raw(url, protocol, options = {}) {
  const ws = socketTo(url, [protocol], options);
  const messages = [];
  ws.on('message', (data) => messages.push(JSON.parse(data)));
  const closed = new Promise((resolve) => ws.on('close', resolve));
  await once(ws, 'open');
  const all = (type) => messages.filter(([one]) => one === type);
  const next = async (type, index = 0) => {
    await expect.poll(() => all(type).length).toBeGreaterThan(index);
    return all(type)[index];
  };
  return { ws, messages, closed, all, next, send: (...message) => ws.send(JSON.stringify(message)) };
}

export async function joined(url) {
  const client = await raw(url, 'wamp.2.json');
  client.send(1, 'realm1', { roles: {} });
  await client.next(2);
  return client;
}
