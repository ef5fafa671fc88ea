import { Readable } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { readLines, readWhole } from '../../src/cli/input/content.js';
import { LinePublisher } from '../../src/cli/input/line-publisher.js';
import { Source } from '../../src/cli/input/source.js';
import { numbers } from './command.js';

const { signal } = new AbortController();
const sourceOf = (chunks) => new Source('the input', Readable.from(chunks));
const byteByByte = (bytes) => [...bytes].map((byte) => Buffer.of(byte));
const whole = (chunks, flags = {}) => readWhole(sourceOf(chunks), { maxBytes: 1000, ...flags }, signal);

async function lines(chunks, flags = {}) {
  const found = [];
  for await (const { content } of readLines(sourceOf(chunks), { maxBytes: 1000, ...flags }, signal))
    found.push(content);
  return found;
}

// In UTF-16 these hold the bytes of LF and CR inside other characters.
const LINES = ['{"city":"Köln"}', '  ĊഊȀ 🌍', 'last'];
const utf16 = (text) => Buffer.from(text, 'utf16le');
const SAVED = {
  'UTF-8': Buffer.from(`${LINES.join('\n')}\n`),
  'no final line end': Buffer.from(LINES.join('\n')),
  'a byte-order mark and CRLF': Buffer.from(`\ufeff${LINES.join('\r\n')}\r\n`),
  'CR alone': Buffer.from(`${LINES.join('\r')}\r`),
  'blank lines around it': Buffer.from(`\r\n \n${LINES.join('\n')}\n\t\n\n`),
  'UTF-16LE': utf16(`\ufeff${LINES.join('\r\n')}\r\n`),
  'UTF-16BE': utf16(`\ufeff${LINES.join('\r\n')}\r\n`).swap16(),
};

describe('text input', () => {
  it.each(Object.keys(SAVED))('gives the same messages with %s, however it is chunked', async (name) => {
    for (const chunks of [[SAVED[name]], byteByByte(SAVED[name])]) {
      expect(await lines(chunks)).toEqual(LINES);
      expect(await whole(chunks)).toBe(LINES.join('\n'));
    }
  });

  it('skips blank lines between messages, and keeps those inside one', async () => {
    expect(await lines([Buffer.from('a\n\n \nb')])).toEqual(['a', 'b']);
    expect(await whole([Buffer.from('a\n\n \nb')])).toBe('a\n\n \nb');
  });

  it('asks for the encoding instead of guessing it, and names the line', async () => {
    const legacy = [Buffer.from('a\r\n\r\n\x80 K\xf6ln\r\n', 'latin1')];
    await expect(lines(legacy)).rejects.toThrow(/^Line 3 of the input is not valid UTF-8.*--encoding/);
    expect(await lines(legacy, { encoding: 'windows-1252' })).toEqual(['a', '€ Köln']);
    await expect(whole([utf16('ab\n')])).rejects.toThrow(/Line 1 .* zero byte.*utf-16le/);
    expect(await whole([utf16('ab\n')], { encoding: 'utf-16le' })).toBe('ab');
    await expect(whole([utf16('\ufeffab').subarray(0, 5)])).rejects.toThrow(/not valid UTF-16LE/);
    await expect(whole([Buffer.of(0xff, 0xfe, 0, 0, 97, 0, 0, 0)])).rejects.toThrow(/UTF-32/);
  });

  it('leaves every byte alone with --raw', async () => {
    const bytes = Buffer.from('\xef\xbb\xbfa\r\n\n\xff\x00', 'latin1');
    expect(await whole(byteByByte(bytes), { raw: true })).toEqual(bytes);
    expect((await lines([bytes], { raw: true })).map((line) => line.toString('hex'))).toEqual([
      'efbbbf610d',
      '',
      'ff00',
    ]);
  });

  it('stops reading a line that never ends', async () => {
    function* endless() {
      yield Buffer.from('first\n');
      for (;;) yield Buffer.alloc(100, 'x');
    }
    await expect(lines(endless())).rejects.toThrow(/^Line 2 of the input is longer than 1000 bytes/);
    await expect(whole(endless(), { raw: true })).rejects.toThrow(/longer than 1000 bytes/);
  });
});

describe('publishing lines', () => {
  it('bounds what is unconfirmed, and names the earliest line that failed', async () => {
    const pending = [];
    const publish = (content) =>
      content === '1' ? Promise.resolve() : new Promise((resolve, reject) => pending.push({ resolve, reject }));
    async function* read() {
      for (const number of numbers(10_000)) yield { number, content: String(number) };
    }
    const running = new LinePublisher(publish, signal).run(read, 1);
    await expect.poll(() => pending.length).toBe(500);
    for (const index of [7, 3]) pending[index].reject(new Error('Refused.'));
    for (const { resolve } of pending) resolve();
    await expect(running).rejects.toThrow(/^Line 5 was not confirmed\. Refused\..*up to line 501 may have arrived/);
    expect(pending).toHaveLength(500);
  });
});
