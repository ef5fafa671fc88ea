import zlib, { brotliCompressSync, deflateRawSync, deflateSync, gunzipSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { bridge, EventAdmin } from 'patchbus';
import { describe, expect, it } from 'vitest';
import { Codecs } from '../../../src/core/codecs/codecs.js';
import { decompress } from '../../../src/decompress.js';
import { failure, openBus } from '../../support/bus.js';

const JSON_TYPE = 'application/json';
const BYTES = 'application/octet-stream';
const [json, data] = ['{"a":"ü"}', { a: 'ü' }];
const utf16 = (text) => Buffer.from(text, 'utf16le');
/** Written by Python's zipfile to a stream that cannot seek, which like Java's puts the sizes after the data. */
const ZIP = Buffer.from(
  'UEsDBBQACAAIAAAAIQAAAAAAAAAAAAAAAAAEAAAAYW1xcKtWSlSyUjq8R6kWAFBLBwg+YR06DAAAAAoAAABQSwECFAMUAAgACAAAACEAPmEdOgwAAAAKAAAABAAAAAAAAAAAAAAAgAEAAAAAYW1xcFBLBQYAAAAAAQABADIAAAA+AAAAAAA=',
  'base64',
);

const codecsOf = (custom = []) => new Codecs(custom, { decompress, maxMessageBytes: 1000 });
const packet = (body, contentType) => ({ channel: 'c', body: Buffer.from(body), contentType });
const byField = (contentEncoding, type, body, codecs = codecsOf()) =>
  codecs.decodePacket({ ...packet(body, type), contentEncoding });
const byHeader = (encoding, type, body, codecs = codecsOf()) =>
  codecs.decodePacket({ ...packet(body, type), headers: { 'Content-Encoding': encoding } });

describe.each([
  ['field', byField],
  ['header', byHeader],
])('a content encoding in the %s', (_name, read) => {
  it.each([
    ['gzip', JSON_TYPE, gzipSync(json), data],
    [' X-GZIP ', undefined, gzipSync(json), data],
    ['gzip:UTF-8', JSON_TYPE, gzipSync(json), data],
    ['gzip, UTF-16LE', JSON_TYPE, gzipSync(utf16(json)), data],
    ['deflate', JSON_TYPE, deflateSync(json), data],
    ['deflate', JSON_TYPE, deflateRawSync(json), data],
    ['identity, gzip, br', JSON_TYPE, brotliCompressSync(gzipSync(json)), data],
    ['zip:UTF-8', JSON_TYPE, ZIP, data],
    ['gzip', JSON_TYPE, '', undefined],
    ['UTF-16LE', 'text/plain', utf16('hi'), 'hi'],
    ['UTF-16LE', undefined, utf16('hi'), 'hi'],
    ['ISO-8859-1', 'text/plain', Buffer.from('café', 'latin1'), 'café'],
    ['ISO-8859-1', 'text/plain; charset=utf-16le', utf16('é'), 'é'],
    ['UTF-16LE', BYTES, utf16('hi'), Uint8Array.of(0x68, 0, 0x69, 0)],
    ['utf-8', 'application/x-python-serialize', 'a', Uint8Array.of(0x61)],
  ])('reads %s of %s', (encoding, type, body, expected) => expect(read(encoding, type, body)).toEqual(expected));

  it.each([
    'binary',
    'utf-8',
    'utf8',
    '7bit',
    '8bit',
    'ascii',
    'US-ASCII',
    '',
    'identity',
    'application/json; charset=utf-8',
    'snappy',
  ])('ignores %j', (encoding) => {
    expect([
      read(encoding, JSON_TYPE, json),
      read(encoding, undefined, json),
      read(encoding, 'text/plain', 'ü'),
    ]).toEqual([data, data, 'ü']);
    expect(read(encoding, undefined, [0xfc])).toEqual(Uint8Array.of(0xfc));
  });

  it.each(['gzip', 'br', 'deflate', 'UTF-16LE', 'latin1'])('reads plain JSON that is labelled %s', (encoding) => {
    expect([read(encoding, JSON_TYPE, json), read(encoding, JSON_TYPE, '3')]).toEqual([data, 3]);
  });

  it('gives back any text, however it is compressed', () => {
    const ways = fc.constantFrom(
      ['gzip', gzipSync],
      ['deflate', deflateSync],
      ['deflate', deflateRawSync],
      ['br', brotliCompressSync],
    );
    const check = (text, [name, compress]) => void expect(read(name, 'text/plain', compress(text))).toBe(text);
    fc.assert(fc.property(fc.string({ unit: 'grapheme' }), ways, check), {
      seed: 1,
      numRuns: 300,
      examples: [['', ['br', brotliCompressSync]]],
    });
  });

  it.each([
    ['snappy', JSON_TYPE, [9, 32, 0xfc]],
    ['gzip', JSON_TYPE, gzipSync(json).subarray(0, 20)],
    ['gzip', undefined, gzipSync(json).subarray(0, 20)],
    ['gzip', JSON_TYPE, gzipSync('{')],
    ['zip', JSON_TYPE, gzipSync(json)],
    ['br,br,br,br,br', JSON_TYPE, [1, 2, 3, 4, 5].reduce((body) => brotliCompressSync(body), Buffer.from(json))],
  ])('names %s when the body cannot be read', (encoding, type, body) => {
    expect(() => read(encoding, type, body)).toThrow(failure('DECODE', `content encoding "${encoding}"`));
  });

  it.each([
    ['gzip', gzipSync],
    ['gzip', (body) => Buffer.concat([gzipSync(body.subarray(0, 600)), gzipSync(body.subarray(600))])],
    ['deflate', deflateRawSync],
    ['br', brotliCompressSync],
    ['gzip, gzip', (body) => gzipSync(gzipSync(body))],
  ])('stops %s at the limit', (encoding, compress) => {
    expect(read(encoding, 'text/plain', compress(Buffer.alloc(1000, 'x')))).toHaveLength(1000);
    const large = compress(Buffer.alloc(1001, 'x'));
    expect(() => read(encoding, 'text/plain', large)).toThrow(failure('TOO_LARGE', /decompressed.*maxMessageBytes/));
  });

  it('gives a codec the decompressed bytes, unless it decompresses by itself', () => {
    for (const decode of [(body) => Buffer.from(body).toString(), (body) => gunzipSync(body).toString()]) {
      expect(read('gzip', 'a/b', gzipSync('hi'), codecsOf([{ contentType: 'a/b', decode }]))).toBe('hi');
    }
  });

  it('reads zstd where Node has it, and otherwise says so', () => {
    const frame = Buffer.from('28b52ffd200109000037', 'hex');
    if (zlib.zstdDecompressSync) expect(read('zstd', JSON_TYPE, frame)).toBe(7);
    else expect(() => read('zstd', JSON_TYPE, frame)).toThrow(failure('DECODE', /needs Node 22/));
  });

  it('says what to do in a browser', () => {
    expect(() => read('gzip', JSON_TYPE, gzipSync(json), new Codecs())).toThrow(
      failure('DECODE', /DecompressionStream/),
    );
  });
});

it('decompresses declared bytes for the field, and leaves them alone for the header', () => {
  const body = gzipSync('a');
  expect([byField('gzip', BYTES, body), byHeader('gzip', BYTES, body)]).toEqual([
    Uint8Array.of(0x61),
    new Uint8Array(body),
  ]);
});

it("believes the field's charset for text that could be UTF-8, and not the header's", () => {
  expect([byField('UTF-16LE', 'text/plain', utf16('你好')), byHeader('UTF-16LE', 'text/csv', 'a,ü')]).toEqual([
    '你好',
    'a,ü',
  ]);
});

it('reads text with control characters under a copied header', () => {
  expect(byHeader('gzip', 'text/plain; charset=utf-8', 'a\0b')).toBe('a\0b');
});

it('is honoured by a bridge and its filter', async () => {
  const [bus, events, seen] = [await openBus(), new EventAdmin(), []];
  events.subscribe('a', ({ properties }) => seen.push(properties));
  await bridge(events, bus, { inbound: [{ channels: 'a', filter: '(a=ü)' }] });
  await bus.publish('a', gzipSync(json), { contentType: JSON_TYPE, headers: { 'content-encoding': 'gzip' } });
  await expect.poll(() => seen).toEqual([data]);
});
