import { relay } from 'patchbus';
import rhea from 'rhea';
import { expect } from 'vitest';
import { seededSamples, startCopying } from '../../../support/copies.js';
import { anyMessage, encode, partsOf, receiveEncoded } from '../any-message.js';
import { arrived } from '../fixture.js';

export function copies(test) {
  const topic = (address) => ({ address, capabilities: ['topic'] });

  async function copying(t) {
    const buses = [await t.bus(), await t.bus()];
    const [dead, out] = [await receiveEncoded(t, `${t.id}.dead`), await receiveEncoded(t, `${t.id}.out`)];
    await startCopying(...buses, t.id);
    return { buses, dead, out };
  }

  /** Copies one message from a third-party client, and returns what such a client gets of it. */
  async function copiesOf(t, message) {
    const { dead, out } = await copying(t);
    await t.sendRaw(`${t.id}.in`, message);
    await t.reported('REJECTED', /to be dead-lettered/);
    return Promise.all([dead, out].map(async (got) => rhea.message.decode((await arrived(got, 1))[0])));
  }

  test('keeps any body and any properties, with their types, in a dead letter and through a relay', async (t) => {
    const { buses, dead, out } = await copying(t);
    const samples = seededSamples(anyMessage).map(encode);
    await t.sendBytes(`${t.id}.in`, ...samples);
    // Sorted, because the broker delivers by priority.
    const sorted = (messages) => messages.map(partsOf).sort();
    for (const got of [dead, out]) expect(sorted(await arrived(got, samples.length))).toEqual(sorted(samples));
    expect(buses.map((bus) => bus.status().counters.altered)).toEqual([0, 0]);
    await buses[0].close();
    await t.reported('REJECTED', /to be dead-lettered/);
  });

  test('keeps the expiry through a relay only', async (t) => {
    const expiry = { ttl: 600_000, absolute_expiry_time: new Date(Date.now() + 600_000) };
    const [dead, out] = await copiesOf(t, { body: 'x', ...expiry });
    expect([dead.ttl, dead.absolute_expiry_time]).toEqual([undefined, undefined]);
    expect(out).toMatchObject(expiry);
  });

  test("keeps a request's reply address in its dead letter, and gives a relayed request a new one", async (t) => {
    const request = { message_id: 7, reply_to: 'answers', message_annotations: { 'x-opt-jms-reply-to': 0 } };
    const [dead, out] = await copiesOf(t, { body: 'x', ...request });
    expect([dead, dead.correlation_id]).toMatchObject([request, undefined]);
    expect(out).toMatchObject({
      message_id: 7,
      correlation_id: expect.any(String),
      message_annotations: { 'x-opt-jms-reply-to': 2 },
    });
    expect(out.reply_to).not.toBe('answers');
  });

  test('leaves out what would make the broker drop or delay a copy', async (t) => {
    const commands = {
      application_properties: { _AMQ_DUPL_ID: t.id },
      message_annotations: { 'x-opt-delivery-delay': 1 },
    };
    for (const copy of await copiesOf(t, { body: 'x', ...commands })) {
      expect(JSON.stringify(copy)).not.toMatch(/_AMQ_DUPL_ID|x-opt-delivery/);
    }
  });

  test('replaces the body and what describes it, and keeps the rest, when a relay transforms', async (t) => {
    const { messages } = await t.receiveRaw(topic(`${t.id}.out`));
    await relay(await t.bus(), await t.bus(), [
      { channels: t.id, to: `${t.id}/out`, transform: ({ data }) => [data.n] },
    ]);
    const kept = { priority: 7, application_properties: { count: 3 } };
    await t.sendRaw(t.id, {
      body: rhea.message.data_section(Buffer.from('{"n":1}')),
      content_type: 'application/json',
      content_encoding: 'UTF-8',
      footer: { hash: 1 },
      message_annotations: { 'x-opt-jms-msg-type': 3 },
      ...kept,
    });
    const [copy] = await arrived(messages, 1);
    expect(copy).toMatchObject({
      body: '[1]',
      content_type: 'application/json',
      message_annotations: { 'x-opt-jms-msg-type': 5 },
      ...kept,
    });
    expect([copy.footer, copy.content_encoding]).toEqual([undefined, undefined]);
  });

  test('names what another protocol would lose, which is nothing for an ordinary message', async (t) => {
    const { deliveries } = await (await t.connection()).consume(t.id);
    await (await t.bus()).publish(t.id, { n: 1 }, { id: 'i', key: 'k', headers: { a: 'b' } });
    const more = { application_properties: { count: 3 }, message_annotations: { 'x-opt-a': 1 } };
    await t.sendRaw(t.id, { body: { n: 1 }, priority: 7, ttl: 600_000, ...more });
    expect((await arrived(deliveries, 2)).map(({ packet }) => packet.original.untranslated())).toEqual([
      [],
      ['priority', 'time to live', "the body's AMQP types", 'the type of "count"', 'the annotation "x-opt-a"'],
    ]);
  });

  test("carries another protocol's encoding and binary headers, and counts what it cannot carry", async (t) => {
    const [{ send, reports }, { messages }] = [await t.connection(), await t.receiveRaw(topic(t.id))];
    const copy = (fields) => send({ channel: t.id, copy: true, body: Buffer.from('h\0'), ...fields });
    const headers = { 'content-encoding': 'UTF-16LE', raw: '/w==' };
    await copy({ contentType: 'text/plain', headers, headerValues: new Map([['raw', [Buffer.of(255)]]]) });
    expect(reports).toEqual([]);
    await copy({
      contentType: 'text/ü',
      headers: { tag: 'b', _AMQ_DUPL_ID: 'x' },
      headerValues: new Map([['tag', ['a', 'b']]]),
    });
    const [whole, altered] = await arrived(messages, 2);
    expect(whole).toMatchObject({
      content_encoding: 'UTF-16LE',
      body: { content: Buffer.from('h\0') },
      application_properties: { raw: Buffer.of(255) },
    });
    expect([altered.content_type, altered.application_properties]).toEqual(['text/?', { tag: 'b' }]);
    expect(reports).toMatchObject([
      { altered: 1, text: expect.stringMatching(/"tag", "_AMQ_DUPL_ID", the content type/) },
    ]);
  });
}
