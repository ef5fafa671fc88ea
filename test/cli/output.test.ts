import { PassThrough } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { memory } from 'patchbus/memory';
import { expect, it, onTestFinished, vi } from 'vitest';
import { withBus } from '../../src/cli/connection.js';
import { Monitor } from '../../src/cli/inspector/monitor.js';
import { printMessage } from '../../src/cli/output/format.js';
import { contentOf } from '../../src/cli/output/payload.js';
import { splitHeaders } from '../../src/core/adapter/index.js';
import { extensionOf } from '../../src/core/extension.js';
import { collect, openBus } from '../support/bus.js';

const { signal } = new AbortController();
const JSON_TEXT = '{"id":9007199254740993,"city":"Köln"}';

/** A third-party client's message, with the protocol's own content encoding and a header that stands twice. */
const THIRD_PARTY = {
  channel: 'a',
  body: gzipSync(Buffer.from(JSON_TEXT, 'utf16le')),
  contentType: 'application/json',
  contentEncoding: 'gzip:UTF-16LE',
  ...splitHeaders([
    ['tag', 'first'],
    ['tag', 'second'],
    ['other', 'x'],
  ]),
};

/** A bus that receives `THIRD_PARTY` in place of whatever is published. */
function openWithThirdPartyMessage() {
  const adapter = memory();
  const connect = async (context) => {
    const connection = await adapter.connect(context);
    const consume = connection.consume.bind(connection);
    connection.consume = (spec, { lost, deliver }) =>
      consume(spec, {
        lost,
        deliver: (delivery) => deliver({ packet: THIRD_PARTY, native: {}, ack: () => delivery.ack() }),
      });
    return connection;
  };
  return openBus({ name: adapter.name, url: adapter.url, connect });
}

function capture(stream) {
  const written = [];
  const spy = vi.spyOn(stream, 'write').mockImplementation((chunk, done) => {
    written.push(String(chunk));
    done?.();
    return true;
  });
  onTestFinished(() => spy.mockRestore());
  return written;
}

it('--json shows the decoded data, and every value of a repeated header', async () => {
  const bus = await openWithThirdPartyMessage();
  const received = await collect(bus, 'a');
  await bus.publish('a', 0);
  await expect.poll(() => received).toHaveLength(1);
  const written = capture(process.stdout);
  await printMessage(received[0], contentOf(bus, received[0]), { json: true, newline: true }, signal);
  expect(written[0]).toContain(`"data":${JSON_TEXT},`);
  expect(JSON.parse(written[0])).toMatchObject({
    headers: { tag: 'second', other: 'x' },
    headerValues: { tag: ['first', 'second'] },
    contentEncoding: 'gzip:UTF-16LE',
  });
});

it('the inspector shows the same, and filters exactly', async () => {
  const bus = await openWithThirdPartyMessage();
  const [monitor, stop] = [new Monitor(bus, '#', false), new AbortController()];
  onTestFinished(() => stop.abort());
  await monitor.start(stop.signal);
  await bus.publish('a', 0);
  await expect.poll(() => bus.status().counters.handled).toBe(1);
  const found = (query) => {
    const page = new PassThrough();
    monitor.attach(page, query);
    return JSON.parse(String(page.read()).split('\n')[1].slice('data: '.length)).messages;
  };
  const headers = [
    ['tag', 'first'],
    ['tag', 'second'],
    ['other', 'x'],
  ];
  expect(found('(id=9007199254740993)')).toMatchObject([{ form: 'json', text: JSON_TEXT, headers }]);
  expect([found('(id=9007199254740992)').length, found('tag=first').length]).toEqual([0, 1]);
});

it("prints the library's warnings on stderr, with those that were held back", async () => {
  const written = capture(process.stderr);
  await withBus('memory://', { maxBytes: 100 }, { signal }, async (bus) => {
    for (const text of ['First.', 'Second.']) extensionOf(bus).reporter.warn(text, { key: 'same' });
  });
  expect(written).toEqual(['patchbus: First.\n', 'patchbus: Second.\n']);
});
