import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { toolPath } from '../../../support/harness/index.js';
import { startChild } from '../child.js';
import { arrived } from '../fixture.js';

let python;
function pika(t, command, key) {
  python ??= toolPath('python3-pika');
  return startChild(t, python, ['test/adapters/amqp/fixtures/peer.py', t.broker.url, command, key]);
}
const tool = (t, name, ...args) =>
  startChild(t, join(dirname(toolPath('amqp-tools')), name), [`--url=${t.broker.url}`, ...args]);
const lastOf = async (child) => JSON.parse((await child.finished()).at(-1));

export function interop(it) {
  it('reads what pika publishes', async (t) => {
    const received = await t.collect(await t.bus(), `${t.id}/+`);
    await pika(t, 'publish', `${t.id}.created`).finished();
    const [{ channel, data, id, headers }] = await arrived(received, 1);
    expect([channel, data, id]).toEqual([`${t.id}/created`, { id: 7 }, 'm-1']);
    expect(headers).toEqual({
      text: 'grüße',
      count: '7',
      price: '-1.05',
      at: '2024-05-06T07:08:09.000Z',
      tags: '["a",true,null]',
    });
  });

  it('makes a dead letter of a message whose id and content type are not UTF-8', async (t) => {
    const bus = await t.bus();
    const dead = await t.collect(bus, `${t.id}/dead`);
    await bus.subscribe(t.id, ({ nack }) => nack({ requeue: false }), { deadLetter: `${t.id}/dead` });
    await pika(t, 'garble', t.id).finished();
    expect((await arrived(dead, 1))[0].id).toBe('?'.repeat(255));
    await t.reported('REJECTED', /nack/);
  });

  it('publishes what pika reads, with no envelope', async (t) => {
    const peer = pika(t, 'consume', `${t.id}.*`);
    await arrived(peer.lines, 1);
    await (await t.bus()).publish(`${t.id}/created`, { id: 7 }, { id: 'm-1', key: 'k', headers: { trace: 'ü' } });
    const headers = { trace: 'ü', 'message-key': 'k' };
    expect(await lastOf(peer)).toEqual([`${t.id}.created`, '{"id":7}', 'application/json', 'm-1', headers]);
  });

  it('answers pika, and returns its binary correlation id byte for byte', async (t) => {
    await (await t.bus()).respond(`${t.id}/add`, ({ data }) => data[0] + data[1]);
    expect(await lastOf(pika(t, 'ask', `${t.id}.add`))).toEqual(['00ff80c328fe', 3]);
  });

  for (const chosen of [false, true]) {
    it(`is answered by pika, ${chosen ? 'on a chosen channel' : 'directly'}`, async (t) => {
      const peer = pika(t, 'respond', `${t.id}.add`);
      await arrived(peer.lines, 1);
      const options = chosen ? { replyTo: `${t.id}/replies` } : {};
      expect((await (await t.bus()).request(`${t.id}/add`, [1, 2], options)).data).toBe(3);
      await peer.finished();
    });
  }

  it('answers amqp-publish in a queue that amqp-get reads', async (t) => {
    const bus = await t.bus();
    const asked = [];
    const responder = await bus.respond(`${t.id}/shout`, ({ data }) => asked.push(data) && data.toUpperCase());
    await tool(t, 'amqp-declare-queue', '-d', '-q', t.id).finished();
    await tool(t, 'amqp-publish', '-e', 'amq.topic', '-r', `${t.id}.shout`, '-t', t.id, '-b', 'hello').finished();
    await arrived(asked, 1);
    await responder.close();
    expect(await tool(t, 'amqp-get', '-q', t.id).finished()).toEqual(['HELLO']);
  });

  it("keeps a group's messages where amqp-consume finds them", async (t) => {
    const bus = await t.bus();
    await bus.declare(t.id, { group: 'g' });
    await bus.publish(t.id, { id: 7 });
    const consumer = tool(t, 'amqp-consume', '-q', `patchbus.group:g:${t.id}`, '-c', '1', 'cat');
    expect(await consumer.finished()).toEqual(['{"id":7}']);
  });
}
