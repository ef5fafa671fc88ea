import fc from 'fast-check';
import { amqp1 } from 'patchbus/amqp1';
import rhea from 'rhea';
import { describe, expect, it, vi } from 'vitest';
import { readMessage } from '../../../adapters/amqp1/read-message.js';
import { writeMessage } from '../../../adapters/amqp1/write-message.js';

const read = (bytes) => readMessage(rhea, bytes, 'a', false).packet;
const routing = { to: { kind: 'topic', address: 'a' }, replyTo: undefined, durable: true };
const write = (fields) =>
  writeMessage(rhea, { channel: 'a', body: new Uint8Array(0), headers: {}, ...fields }, routing);

describe('amqp1()', () => {
  it.each([
    [{ url: 'amqp1://localhost', queue: ['a'] }, /Did you mean "queues"/],
    [{ url: 'amqp1://localhost?keepalive=1' }, /Did you mean "keepAlive"/],
    [{ url: 'amqp1://localhost', queues: 'a' }, /list of channels/],
    [{ url: 'amqp1://localhost?queues=a,b/%2B' }, /wildcards/],
    [{ url: 'amqp1://localhost/orders' }, /no path/],
    [{ url: 'amqp://localhost' }, /amqp1:\/\//],
  ])('refuses %j', (options, text) => {
    expect(() => amqp1(options)).toThrow(text);
  });

  it('shows its URL without the password', () => {
    expect(amqp1({ url: 'amqp1s://app:secret@localhost?queues=a' }).url).toBe('amqp1s://localhost');
  });

  it('gives the install command when rhea is missing', async () => {
    vi.doMock('rhea', () => Promise.reject(new Error('Cannot find package')));
    vi.resetModules();
    const { loadRhea } = await import('../../../adapters/amqp1/client-internals.js');
    await expect(loadRhea()).rejects.toMatchObject({
      code: 'UNSUPPORTED',
      message: expect.stringContaining('npm install rhea'),
    });
    vi.doUnmock('rhea');
  });
});

describe('the encoding of messages', () => {
  it('keeps any body and any id, also one that looks like a typed id', () => {
    const parts = [
      'ID:AMQP_STRING:',
      'ID:AMQP_ULONG:',
      'ID:AMQP_BINARY:',
      'ID:AMQP_UUID:',
      '0',
      'FF',
      '9007199254740993',
      'ü',
    ];
    const id = fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 4 }).map((some) => some.join(''));
    const contentType = fc.constantFrom('text/plain', 'text/plain; charset=utf-16', 'application/json', 'image/png');
    const survives = (id, body, contentType) => {
      const packet = read(write({ id, body, contentType, correlationId: Buffer.from(id) }));
      expect([packet.id, String(packet.correlationId), [...packet.body], packet.contentType]).toEqual([
        id,
        id,
        [...body],
        contentType,
      ]);
    };
    fc.assert(fc.property(id, fc.uint8Array(), contentType, survives), { seed: 1, numRuns: 500 });
  });

  it('keeps headers whose names mean something to JavaScript', () => {
    const headers = JSON.parse('{"__proto__":"a","length":"b","toRheaTyped":"c","hasOwnProperty":"d"}');
    expect(Object.entries(read(write({ headers })).headers)).toEqual(Object.entries(headers));
  });

  it('passes on as bytes what it cannot read', () => {
    const bytes = Buffer.of(0, 0x53, 0x77, 0xff);
    expect(read(bytes)).toEqual({ channel: 'a', body: bytes, contentType: 'application/octet-stream', headers: {} });
  });

  it('joins data sections, and keeps long numbers exact', () => {
    const { message, types } = rhea;
    expect(
      String(read(message.encode({ body: message.data_sections([Buffer.from('a'), Buffer.from('b')]) })).body),
    ).toBe('ab');
    const body = [types.wrap_long(Buffer.from('0020000000000001', 'hex')), types.wrap_long(-5), new Date(0)];
    expect(JSON.parse(read(message.encode({ body })).body)).toEqual([
      '9007199254740993',
      -5,
      '1970-01-01T00:00:00.000Z',
    ]);
  });
});
