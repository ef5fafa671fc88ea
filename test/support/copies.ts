/** What the property tests of copies share. Each adapter's test writes and reads with a third-party client. */
import fc from 'fast-check';
import { relay } from 'patchbus';

/** Bytes of any kind, and the bodies that a decoder would be tempted to change. */
export const anyBody = fc.oneof(
  fc.uint8Array({ maxLength: 300 }).map((bytes) => Buffer.from(bytes)),
  fc.string({ unit: 'binary' }).map((text) => Buffer.from(text)),
  fc.json().map((text) => Buffer.from(text)),
  fc
    .constantFrom('', 'null', '{"id":9007199254740993}', '{ "t": 21.50 }\0', '\ufeffhi')
    .map((text) => Buffer.from(text)),
);

/** The same values on every run. They are sent as one batch, which is far quicker than a round trip for each. */
export const seededSamples = (arbitrary, count = 200) => fc.sample(arbitrary, { seed: 20261224, numRuns: count });

/**
 * Copies each message on `<prefix>/in` twice, in order: to `<prefix>/dead` as a dead letter of a failed handler, and to
 * `<prefix>/out` through a relay from `source` to `target`. The source reports one failure for each message.
 */
export async function startCopying(source, target, prefix) {
  const fail = () => {
    throw new Error('to be dead-lettered');
  };
  await source.subscribe(`${prefix}/in`, fail, { retry: false, deadLetter: `${prefix}/dead` });
  await relay(source, target, [{ channels: `${prefix}/in`, to: `${prefix}/out` }]);
}
