import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { connect, relay } from 'patchbus';
import { afterAll, beforeAll, expect } from 'vitest';
import { toolPath } from '../../../support/harness/index.js';
import { QUICK_START } from '../../../support/harness/jars.js';
import { arrived, dataOf, USERS, until } from '../fixture.js';

export function jms(test, broker) {
  const lines = [];
  let java;
  let stderr = '';
  beforeAll(() => {
    const args = ['test/adapters/amqp1/fixtures/JmsPeer.java', `tcp://${broker.host}:${broker.port}`, 'app', USERS.app];
    java = spawn(toolPath('java'), [...QUICK_START, '-cp', broker.classPath, ...args]);
    createInterface(java.stdout).on('line', (line) => lines.push(line));
    java.stderr.on('data', (text) => (stderr += text));
  });
  afterAll(() => void java.kill('SIGKILL'));

  const said = (name) => lines.filter((line) => line.startsWith(`${name} `)).map((line) => line.slice(name.length + 1));
  const printed = (name) => said(name).filter((line) => line !== 'done');
  async function tell(verb, kind, name) {
    java.stdin.write(`${verb} ${kind} ${name}\n`);
    await until(() => said(name).includes('done') || java.exitCode !== null);
    expect(java.exitCode, stderr).toBeNull();
  }

  for (const kind of ['topic', 'queue']) {
    const open = (t) => t.bus({ queues: kind === 'queue' ? [`${t.id}/orders`] : [] });

    test(`reads each kind of JMS message from a ${kind}, with its properties`, async (t) => {
      const pattern = `${t.id}/${kind === 'topic' ? '+' : 'orders'}`;
      const received = await t.collect(await open(t), pattern);
      await tell('send', kind, `${t.id}.orders`);
      const [text, plain, bytes, map, stream, object, bare] = await arrived(received, 7);
      expect([text.channel, text.data, text.key, text.correlationId]).toEqual([
        `${t.id}/orders`,
        { city: 'Köln' },
        'customer-1',
        'order-7',
      ]);
      expect(text.headers).toEqual({
        JMSType: 'Order',
        region: 'eu',
        count: '3',
        big: '9223372036854775807',
        urgent: 'true',
        rate: '0.1',
      });
      expect(text.id).toMatch(/^ID:/);
      expect(dataOf([plain, bytes, stream, bare])).toEqual(['plain', Uint8Array.of(0x34, 0x32), [1, 'two'], '']);
      expect(map.data).toEqual({
        name: 'Ada',
        age: 36,
        big: '9007199254740993',
        score: 1.5,
        grade: 'A',
        photo: 'AQID',
      });
      expect([object.contentType, object.data.slice(0, 2)]).toEqual([
        'application/x-java-serialized-object',
        Uint8Array.of(0xac, 0xed),
      ]);
    });

    test(`sends text and bytes messages to a JMS consumer on a ${kind}`, async (t) => {
      const [bus, name] = [await open(t), `${t.id}.orders`];
      await tell('receive', kind, name);
      await bus.publish(name, { id: 7 }, { key: 'customer-1', headers: { region: 'eu', JMSType: 'Order' } });
      await bus.publish(name, 'grüße');
      await bus.publish(name, Uint8Array.of(1, 255));
      await until(() => printed(name).length === 3);
      expect(printed(name)).toEqual([
        'text {"id":7} region=eu group=customer-1 type=Order',
        'text grüße region=null group=null type=null',
        'bytes [1, -1] region=null group=null type=null',
      ]);
    });

    test(`asks a JMS responder on a ${kind}`, async (t) => {
      await tell('answer', kind, `${t.id}.orders`);
      const bus = await open(t);
      expect(dataOf(await Promise.all(['one', 'two'].map((text) => bus.request(`${t.id}/orders`, text))))).toEqual([
        'ONE',
        'TWO',
      ]);
    });
  }

  for (const [verb, kind, how] of [
    ['ask', 'queue', 'on a temporary queue'],
    ['ask-on-topic', 'topic', 'on a temporary topic'],
    ['ask-by-id', 'queue', 'on a named queue, by its message id'],
  ]) {
    test(`answers a JMS requester ${how}`, async (t) => {
      const bus = await t.bus({ queues: kind === 'queue' ? { add: t.id } : [] });
      await bus.respond(kind === 'queue' ? 'add' : t.id, ({ data }) => data.a + data.b);
      await tell(verb, kind, t.id);
      expect(printed(t.id)).toEqual(['3 matches=true']);
    });
  }

  test('gives a JMS consumer each kind of message through a relay as it gets it directly', async (t) => {
    const [from, to] = [`${t.id}.in`, `${t.id}.out`];
    await relay(await t.bus(), await t.bus(), [{ channels: from, to }]);
    for (const name of [from, to]) await tell('describe', 'topic', name);
    java.stdin.write(`send topic ${from}\n`);
    await until(() => printed(from).length === 7 && printed(to).length === 7);
    // The last has no body, and Artemis makes a BytesMessage of any such AMQP message.
    expect(printed(to).slice(0, 6)).toEqual(printed(from).slice(0, 6));
  });

  test("passes an MQTT device's reading to a JMS application's queue", async (t) => {
    const [bus, name] = [await t.bus({ queues: [`${t.id}/readings`] }), `${t.id}.readings`];
    await tell('receive', 'queue', name);
    await bus.subscribe(`${t.id}/sensors/+`, ({ channel, data }) =>
      bus.publish(name, { room: channel.split('/')[2], ...data }),
    );
    const device = await connect(`${broker.url.replace('amqp1', 'mqtt')}?version=3.1.1`);
    t.after(() => device.close());
    await device.publish(`${t.id}/sensors/kitchen`, { celsius: 21 });
    await until(() => printed(name).length > 0);
    expect(printed(name)[0]).toMatch('text {"room":"kitchen","celsius":21}');
  });
}
