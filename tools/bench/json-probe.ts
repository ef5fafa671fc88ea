/** Decodes each body with and without the search for large integers, in turns, and sends the median CPU times. */
import { Codecs } from '../../src/core/codecs/codecs.js';

const ROUNDS = 41;
const BYTES_PER_ROUND = 4_000_000;

const reading = (seq: number, length: number) => ({
  seq,
  device: 'meter-0042',
  celsius: 21.5,
  ok: true,
  note: 'x'.repeat(length),
});
const BODIES = {
  '256 bytes': JSON.stringify(reading(100_000, 185)),
  '64 KiB of text': JSON.stringify(reading(100_000, 65_465)),
  '64 KiB of small objects': JSON.stringify(Array.from({ length: 900 }, (_, seq) => reading(seq, 4))),
  '256 bytes with a large id': JSON.stringify(reading(0, 172)).replace('0', '1766592000123456789'),
};

const codecs = new Codecs([], { bigIntegers: 'bigint' });
const unsearched = (_json: string, parsed: unknown): unknown => parsed;
const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1] as number;

function nanoseconds(times: number, work: () => unknown): number {
  const before = process.cpuUsage();
  for (let done = 0; done < times; done++) work();
  const { user, system } = process.cpuUsage(before);
  return (1000 * (user + system)) / times;
}

const rows = Object.entries(BODIES).map(([name, json]) => {
  const packet = { channel: 'c', body: Buffer.from(json), contentType: 'application/json' };
  const times = Math.ceil(BYTES_PER_ROUND / json.length);
  const rounds = Array.from({ length: ROUNDS }, () => ({
    plain: nanoseconds(times, () => codecs.decodePacket(packet, unsearched)),
    exact: nanoseconds(times, () => codecs.bigIntegers.dataOf(codecs.decodePacket(packet), 'handler', 'c', packet)),
  }));
  const plain = Math.round(median(rounds.map((round) => round.plain)));
  const added = Math.round(median(rounds.map((round) => round.exact - round.plain)));
  return { body: name, 'decoding, ns': plain, 'added, ns': added };
});
process.send?.(rows, () => process.disconnect?.());
