import { readdirSync, readFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { Duplex, PassThrough, Writable } from 'node:stream';
import { setImmediate as nextTick } from 'node:timers/promises';
import { TLSSocket } from 'node:tls';
import { expect, it, vi } from 'vitest';
import { ClientStream } from '../../../adapters/mqtt/client-stream.js';
import { root } from '../../support/processes.js';

it("keeps the order of the client's corked writes and of direct writes to the socket, without copying", () => {
  const written = [];
  const socket = new Duplex({ read() {}, writev: (chunks) => written.push(...chunks.map(({ chunk }) => chunk)) });
  const [stream, chunks] = [new ClientStream(socket), [Buffer.of(1), Buffer.of(2)]];
  stream.cork();
  stream.write(chunks[0]);
  socket.write(chunks[1]);
  expect(written).toEqual([]);
  stream.uncork();
  expect(written.map((chunk) => chunks.indexOf(chunk))).toEqual([0, 1]);
});

it("reports the socket's back pressure to the client", async () => {
  const socket = new PassThrough({ highWaterMark: 1 });
  const [stream, drained] = [new ClientStream(socket), vi.fn()];
  expect(stream.on('drain', drained).write(Buffer.alloc(10))).toBe(false);
  await nextTick();
  expect(drained).not.toHaveBeenCalled();
  socket.resume();
  await expect.poll(() => drained.mock.calls).toHaveLength(1);
});

it('stops taking packets while the client is busy, and loses none', async () => {
  const [stream, received, pendingWrites] = [new ClientStream(new PassThrough()), [], []];
  const write = (chunk, _encoding, done) => received.push(chunk) && pendingWrites.push(done);
  stream.pipe(new Writable({ highWaterMark: 1, write }));
  let forwarded = 0;
  const forwardNext = () => forwarded < 100 && stream.forward(Buffer.alloc(10_000, forwarded++), forwardNext);
  forwardNext();
  await nextTick();
  expect(forwarded).toBeLessThan(20);
  for (; pendingWrites.length > 0; await nextTick()) pendingWrites.shift()();
  const expected = Buffer.concat(Array.from({ length: 100 }, (_, n) => Buffer.alloc(10_000, n)));
  expect(Buffer.concat(received).equals(expected)).toBe(true);
});

it("no shipped file uses a private member of Node's streams, which no version pin could protect", () => {
  const names = new Set();
  for (let object = new TLSSocket(new Socket()).destroy(); object; object = Object.getPrototypeOf(object)) {
    for (const name of Object.getOwnPropertyNames(object)) if (/^_[a-z]/.test(name)) names.add(name);
  }
  expect([...names]).toEqual(expect.arrayContaining(['_readableState', '_writableState', '_handle', '_write']));
  // Any access counts. Implementing `_read`, `_write` and the like in a subclass is documented, and does not.
  const use = new RegExp(`_(?:readable|writable)State|[.'"](?:${[...names].join('|')})\\b`);
  const files = ['src', 'adapters'].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name)),
  );
  expect(files.filter((file) => /\.[jt]s$/.test(file) && use.test(readFileSync(join(root, file), 'utf8')))).toEqual([]);
});
