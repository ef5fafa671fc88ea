import { randomUUID } from 'node:crypto';
import { afterAll, describe, expect, it } from 'vitest';
import { gatewayTarget } from '../../adapters/websocket/targets.js';
import { describeTargets } from '../../support/conformance.js';
import { startRabbitMq } from '../../support/harness/index.js';
import { arrived, codeOf, collect, dataOf, open, range, start } from '../fixture.js';
import { RawClient } from './raw-client.js';

const broker = await startRabbitMq();
afterAll(() => broker?.dispose());
const target = broker && (await gatewayTarget('a gateway on RabbitMQ', broker.url));

describe.skipIf(!broker)('RabbitMQ behind one gateway', () => {
  describeTargets({ ...target, restart: undefined });
});

describe.skipIf(!broker)('RabbitMQ behind gateways', () => {
  const onRabbit = async (options) => start(options, await open(broker.url));

  it('lets the clients of two gateways hear, ask and share work with each other', async () => {
    const name = randomUUID();
    const [ada, bob] = [await (await onRabbit()).as('ada'), await (await onRabbit()).as('bob')];
    const heard = [await collect(ada, `${name}/chat/+`), await collect(bob, `${name}/chat/+`)];
    await ada.publish(`${name}/chat/ada`, 'hello');
    await bob.publish(`${name}/chat/bob`, 'hi');
    for (const received of heard) expect(dataOf(await arrived(received, 2))).toEqual(['hello', 'hi']);

    await bob.respond(`${name}/count`, async function* ({ data }) {
      yield* range(data);
    });
    expect(dataOf(await ada.requestMany(`${name}/count`, 80).toArray())).toEqual(range(80));

    const shares = await Promise.all([ada, bob].map((bus) => collect(bus, `${name}/jobs`, { group: 'workers' })));
    for (const job of range(10)) await ada.publish(`${name}/jobs`, job);
    await expect.poll(() => dataOf(shares.flat()).sort()).toEqual(range(10));
    expect(shares.map((share) => share.length > 0)).toEqual([true, true]);
  });

  it("hands a group's message that one gateway's client may not receive to another gateway's", async () => {
    const name = randomUUID();
    const authorize = ({ user, action }) => user === 'boss' || action !== 'receive';
    const [one, two] = [await onRabbit({ authorize }), await onRabbit({ authorize })];
    const intern = await collect(await one.as('intern'), name, { group: 'staff' });
    for (const job of range(10)) await one.bus.publish(name, job);
    const boss = await collect(await two.as('boss'), name, { group: 'staff' });
    expect([dataOf(await arrived(boss, 10)).sort(), intern]).toEqual([range(10), []]);
  });

  it('authorizes the name that the broker goes by, however a client spells it', async () => {
    const asked = [];
    const { gateway, as } = await onRabbit({
      authorize: ({ channel }) => asked.push(channel) > 0 && !channel.startsWith('admin/'),
    });
    const client = await RawClient.connect(gateway.url);
    const answers = [
      await client.call({ type: 'send', channel: 'admin.reset' }),
      await client.call({ type: 'consume', pattern: 'admin.#' }),
      await client.call({ type: 'consume', role: 'inbox', pattern: 'admin.reset' }),
      await client.call({ type: 'consume', pattern: '_patchbus.control.#' }),
      await client.call({ type: 'send', channel: '_patchbus.control.a' }),
      await client.call({ type: 'send', kind: 'reply', channel: 'amq.rabbitmq.reply-to.x' }),
      await client.call({ type: 'send', channel: 'a', retain: true }),
      await client.call({ type: 'consume', pattern: 'a', from: 'earliest' }),
    ];
    expect(answers.map(({ code }) => code).join(' ')).toBe(
      'AUTH AUTH AUTH INVALID_CHANNEL INVALID_CHANNEL AUTH UNSUPPORTED UNSUPPORTED',
    );
    expect(asked).toEqual(['admin/reset', 'admin/#', 'admin/reset']);
    expect(JSON.stringify(answers)).not.toContain(`${broker.port}`);
    expect(await codeOf((await as('ada')).publish('x'.repeat(300), 1))).toBe('INVALID_CHANNEL');
  });

  it('does not let a header route a message to a forbidden channel', async () => {
    const [allowed, forbidden] = [randomUUID(), randomUUID()];
    const { bus, as } = await onRabbit({ authorize: ({ channel }) => channel === allowed });
    const reached = await collect(bus, forbidden);
    await (await as('ada')).publish(allowed, 'smuggled', { headers: { CC: forbidden, BCC: forbidden } });
    await bus.publish(forbidden, 'own');
    expect([dataOf(await arrived(reached, 1)), bus.errors]).toEqual([['own'], []]);
  });
});
