import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Codecs } from '../../../src/core/codecs/codecs.js';
import { failure } from '../../support/bus.js';

const codecs = new Codecs();
const utf8 = (text) => new TextEncoder().encode(text);
const utf16 = (text) => new Uint8Array(Buffer.from(text, 'utf16le'));
const roundTrip = (data, type) => {
  const { body, contentType } = codecs.encode('c', data, type);
  return codecs.decode('c', body, contentType);
};

describe('encoding', () => {
  it('gives back any JSON value, text or bytes', () => {
    const data = fc.oneof(
      fc.jsonValue().map((value) => JSON.parse(JSON.stringify(value))),
      fc.string({ unit: 'binary' }),
      fc.uint8Array(),
    );
    fc.assert(
      fc.property(data, (value) => void expect(roundTrip(value)).toEqual(value)),
      { seed: 1, numRuns: 500 },
    );
  });

  it('keeps a leading byte-order mark in text', () => expect(roundTrip('\ufeffa')).toBe('\ufeffa'));

  it('takes dates, toJSON, class instances and undefined fields', () => {
    class Point {
      x = 1;
    }
    const data = { at: new Date(0), point: new Point(), custom: { toJSON: () => 'mine' }, absent: undefined };
    expect(roundTrip(data)).toEqual({ at: '1970-01-01T00:00:00.000Z', point: { x: 1 }, custom: 'mine' });
  });

  it('copies bytes, so that the caller may reuse its buffer', () => {
    const bytes = Buffer.from('a');
    const { body } = codecs.encode('c', bytes);
    bytes[0] = 0;
    expect(body).toEqual(utf8('a'));
  });

  it.each([
    [{ items: [1, new Map()] }, undefined, /data\.items\[1\] is of type Map/],
    [{ a: Infinity }, undefined, /data\.a is Infinity/],
    [{ a: Buffer.from('x') }, undefined, /data\.a is bytes/],
    [{ a: new Date(Number.NaN) }, undefined, /invalid Date/],
    [{ a: Symbol('s') }, undefined, /symbol/],
    [Promise.resolve(), undefined, /Promise/],
    [new Error('x'), undefined, /Error/],
    [new Float32Array(1), undefined, /Float32Array/],
    ['\ud800', undefined, /surrogate/],
    [{ a: 1 }, 'application/msgpack', /no codec/],
    ['ü', 'text/plain; charset=latin1', /only as UTF-8/],
  ])('refuses %o and says where the fault is', (data, type, text) => {
    expect(() => codecs.encode('c', data, type)).toThrow(failure('ENCODE', text));
  });
});

describe('decoding', () => {
  it.each([
    [undefined, utf8('{"a":1}\r\n'), { a: 1 }],
    [undefined, utf8('\ufeff21.5'), 21.5],
    [undefined, utf16('\ufeff{"a":"ü"}'), { a: 'ü' }],
    [undefined, utf8('on'), 'on'],
    [undefined, utf8(''), ''],
    [undefined, Uint8Array.of(0x4b, 0xfc), Uint8Array.of(0x4b, 0xfc)],
    [undefined, Uint8Array.of(0xff, 0xfe, 1, 2), Uint8Array.of(0xff, 0xfe, 1, 2)],
    [undefined, utf8('8900000000000000017'), '8900000000000000017'],
    [undefined, utf8('8900000000000000000'), 89e17],
    [undefined, utf8('12e345'), '12e345'],
    [undefined, utf8('12e-345'), '12e-345'],
    [undefined, utf8('0.1234567890123456789'), '0.1234567890123456789'],
    [undefined, utf8('21.300000000000001'), 21.3],
    [undefined, utf8('21.50\n'), 21.5],
    [undefined, utf8('-0.00'), -0],
    [undefined, utf8('1.50E+3'), 1500],
    [undefined, utf8('{"t":31}\0'), { t: 31 }],
    [undefined, utf16('\ufeff{"t":31}\0'), { t: 31 }],
    [undefined, utf8('on\0'), 'on'],
    [undefined, utf8('on\0\0'), utf8('on\0\0')],
    [undefined, utf8('\0'), utf8('\0')],
    [undefined, utf8('\u001b[1ma\tb\r\n'), '\u001b[1ma\tb\r\n'],
    [undefined, utf8('"\x7f"'), '\x7f'],
    [undefined, Uint8Array.of(0, 0, 0, 0, 1, 0x7e), Uint8Array.of(0, 0, 0, 0, 1, 0x7e)],
    ['application/json', utf8('{"t":31}\0'), { t: 31 }],
    ['text/plain', utf8('on\0'), 'on\0'],
    ['', utf8('1'), 1],
    ['text/plain', utf8('1'), '1'],
    ['text/json', utf8('1'), 1],
    ['application/xml', utf8('<a/>'), '<a/>'],
    ['application/json;charset=utf-16', utf16('[1]'), [1]],
    ['application/json; charset=UTF-16', new Uint8Array(Buffer.from(utf16('[1]')).swap16()), [1]],
    ['text/plain; charset=windows-1252', Uint8Array.of(0x80), '€'],
    ['text/plain; charset=latin1', utf8('\ufeffü'), 'ü'],
    ['application/octet-stream; charset=binary', utf8('1'), utf8('1')],
  ])('reads %j %o', (type, body, data) => expect(codecs.decode('c', body, type)).toEqual(data));

  it.each([
    ['application/json', utf8('{\u001b[31m')],
    ['text/plain', Uint8Array.of(0xfc)],
    ['text/plain; charset=klingon', utf8('a')],
    ['text/plain', Uint8Array.of(0xff, 0xfe, 0, 0, 0x61, 0, 0, 0)],
  ])('refuses bad %s with a printable DECODE', (type, body) => {
    expect(() => codecs.decode('c', body, type)).toThrow(
      failure('DECODE', /^The message on "c" is not valid \P{Cc}*$/u),
    );
  });
});
