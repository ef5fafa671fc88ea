import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startProxy } from '../index.js';

/** Records what happens to a socket. */
function observed(socket) {
  const end = { socket, text: '', ended: false, error: undefined };
  socket.on('data', (bytes) => (end.text += bytes));
  socket.on('end', () => (end.ended = true));
  socket.on('error', (error) => (end.error = error.code));
  onTestFinished(() => void socket.destroy());
  return end;
}

async function setUp() {
  const server = createServer({ allowHalfOpen: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const proxy = await startProxy(`tcp://user:p@ss@127.0.0.1:${server.address().port}/path?a=1`);
  onTestFinished(async () => {
    await proxy.close();
    server.close();
  });
  const dial = () => connect({ host: proxy.host, port: proxy.port, allowHalfOpen: true });
  const open = async () => {
    const client = observed(dial());
    const [accepted] = await once(server, 'connection');
    return { client, broker: observed(accepted) };
  };
  return { server, proxy, dial, open };
}

async function roundTrip({ client, broker }) {
  const [there, back] = [broker.text, client.text];
  client.socket.write('ping');
  await expect.poll(() => broker.text).toBe(`${there}ping`);
  broker.socket.write('pong');
  await expect.poll(() => client.text).toBe(`${back}pong`);
}

describe('the proxy', () => {
  it('changes only the address in the URL', async () => {
    const { proxy } = await setUp();
    expect(proxy.url).toBe(`tcp://user:p@ss@127.0.0.1:${proxy.port}/path?a=1`);
  });

  it('carries megabytes both ways unchanged, past a half-close', async () => {
    const { server, proxy, dial } = await setUp();
    server.on('connection', (socket) => socket.pipe(socket));
    const sent = randomBytes(16 * 2 ** 20);
    const client = dial().end(sent);
    expect((await buffer(client)).equals(sent)).toBe(true);
    await expect.poll(() => proxy.connections).toBe(0);
  });

  it('shows watchers the bytes, their direction and their connection', async () => {
    const { proxy, open } = await setUp();
    const [first, second] = [await open(), await open()];
    const seen = [];
    const forget = proxy.watch((bytes, direction, connection) => seen.push(`${connection} ${direction} ${bytes}`));
    await roundTrip(second);
    forget();
    await roundTrip(first);
    expect(seen).toEqual(['2 toBroker ping', '2 toClient pong']);
  });

  it('resets both ends on cut(), and accepts again', async () => {
    const { proxy, open } = await setUp();
    const link = await open();
    await roundTrip(link);
    proxy.cut();
    expect(proxy.connections).toBe(0);
    await expect.poll(() => [link.client.error, link.broker.error]).toEqual(['ECONNRESET', 'ECONNRESET']);
    await roundTrip(await open());
  });

  it('drops the chunk on which a watcher cuts', async () => {
    const { proxy, open } = await setUp();
    const { client, broker } = await open();
    proxy.watch(() => proxy.cut());
    client.socket.write('lost');
    await expect.poll(() => broker.error).toBe('ECONNRESET');
    expect(broker.text).toBe('');
  });

  it('holds bytes and closes on stalled connections until resume(), while new ones work', async () => {
    const { proxy, open } = await setUp();
    const { client, broker } = await open();
    proxy.stall({ onlyOpen: true });
    client.socket.end('last words');
    broker.socket.write('reply');
    await roundTrip(await open());
    expect([broker.text, broker.ended, client.text]).toEqual(['', false, '']);
    proxy.resume();
    await expect.poll(() => [broker.text, broker.ended, client.text]).toEqual(['last words', true, 'reply']);
  });

  it('stalls one direction, on later connections too', async () => {
    const { proxy, open } = await setUp();
    proxy.stall({ direction: 'toClient' });
    const { client, broker } = await open();
    broker.socket.write('held');
    client.socket.write('through');
    await expect.poll(() => broker.text).toBe('through');
    expect(client.text).toBe('');
    proxy.resume();
    await expect.poll(() => client.text).toBe('held');
  });

  it('refuses new connections and leaves open ones alone', async () => {
    const { proxy, dial, open } = await setUp();
    const link = await open();
    proxy.refuse(true);
    const refused = observed(dial());
    await expect.poll(() => refused.error).toBe('ECONNRESET');
    await roundTrip(link);
    expect([proxy.connections, proxy.attempts]).toEqual([1, 2]);
    proxy.refuse(false);
    await roundTrip(await open());
  });

  it('passes on a reset from either end', async () => {
    const { proxy, open } = await setUp();
    const [first, second] = [await open(), await open()];
    await Promise.all([roundTrip(first), roundTrip(second)]);
    first.client.socket.resetAndDestroy();
    second.broker.socket.resetAndDestroy();
    await expect.poll(() => [first.broker.error, second.client.error]).toEqual(['ECONNRESET', 'ECONNRESET']);
    await expect.poll(() => proxy.connections).toBe(0);
  });

  it('resets the client when the broker is down', async () => {
    const { server, proxy, dial } = await setUp();
    server.close();
    const client = observed(dial());
    client.socket.write('hello');
    await expect.poll(() => client.error).toBe('ECONNRESET');
    await expect.poll(() => proxy.connections).toBe(0);
  });

  it('closes while stalled', async () => {
    const { proxy, dial, open } = await setUp();
    const { client } = await open();
    proxy.stall();
    client.socket.write('held');
    await proxy.close();
    const late = observed(dial());
    await expect.poll(() => late.error).toBe('ECONNREFUSED');
  });
});
