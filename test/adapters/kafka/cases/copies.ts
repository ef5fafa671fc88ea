import fc from 'fast-check';
import { expect } from 'vitest';
import { anyBody, seededSamples, startCopying } from '../../../support/copies.js';
import { toolPath } from '../../../support/harness/index.js';
import { arrived } from '../fixture.js';

const NAMES = ['tag', 'Tag', '', '3', '__proto__', 'content-type', 'Content-Type', 'contentType', 'content-encoding'];
/** Without `kafka_replyTopic`, which makes a message a request, and so gives its relayed copy a new reply address. */
const FIELDS = ['message-id', 'message-key', 'kafka_correlationId', 'kafka_replyPartition'];
const known = fc.constantFrom('application/json', '"text/plain"', 'gzip').map((text) => Buffer.from(text));
const field = fc.option(fc.oneof(anyBody, known), { freq: 6 });
const name = fc.oneof(fc.constantFrom(...NAMES), fc.constantFrom(...FIELDS), fc.string({ unit: 'binary' }));
const anyRecord = fc.tuple(field, field, fc.array(fc.tuple(name, field), { maxLength: 10, size: 'max' }));

const hex = (value) => (value === null ? '-' : Buffer.from(value).toString('hex'));
const lineOf = ([key, value, headers]) => [key, value, ...headers.flat()].map(hex).join();

function withoutAddedHeaders(line) {
  const fields = line.split(',');
  const isAdded = (at) =>
    at >= 2 && /^(dead-letter|patchbus)-/.test(Buffer.from(fields[at - (at % 2)], 'hex').toString());
  return fields.filter((_, at) => !isAdded(at)).join();
}

async function startCopyingIn(fixture) {
  await Promise.all(['in', 'dead', 'out'].map((topic) => fixture.createTopic(topic)));
  const [source, target] = await Promise.all([fixture.bus(), fixture.bus()]);
  await startCopying(source, target, fixture.prefix);
  return [source, target];
}

export function copies(test) {
  test('keeps any key, value and headers of the Java client in a dead letter and a relayed copy', async (fixture) => {
    const buses = await startCopyingIn(fixture);
    const lines = seededSamples(anyRecord).map(lineOf);
    const java = fixture.startJava('RecordPipe', ...['in', 'dead', 'out'].map(fixture.topic));
    java.child.stdin.end(`${lines.join('\n')}\n`);
    expect((await arrived(java.lines, 2 * lines.length)).map(withoutAddedHeaders)).toEqual([...lines, ...lines]);
    expect(buses.map((bus) => bus.status().counters.altered)).toEqual([0, 0]);
    await Promise.all(buses.map((bus) => bus.close()));
    for (const code of ['REJECTED', 'DECODE']) fixture.ignoreErrors(code);
  });

  test('keeps a header name that is not UTF-8', async (fixture) => {
    await startCopyingIn(fixture);
    // Through a shell, because Node's arguments and lines are text.
    const script = `echo 1 | "$0" -b "$1" -P -t "$2.in" -H "$(printf 'a\\377=b')"
      for topic in dead out; do "$0" -b "$1" -q -C -t "$2.$topic" -c 1 -f %h | od -An -N4 -tx1; done`;
    const { lines } = fixture.start('sh', ['-c', script, toolPath('kcat'), fixture.address, fixture.prefix]);
    expect((await arrived(lines, 2)).map((line) => line.replaceAll(' ', ''))).toEqual(['61ff3d62', '61ff3d62']);
    await fixture.reported('REJECTED');
  });
}
