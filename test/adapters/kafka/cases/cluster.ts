import { setTimeout as sleep } from 'node:timers/promises';
import { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } from 'kafkajs';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, fails, range, sorted, until } from '../fixture.js';
import { addBroker } from '../second-broker.js';
import { USERS } from './connecting.js';

async function moveTo(fixture, topic, replicas) {
  const partitionAssignment = (await fixture.partitions(topic)).map(({ partitionId }) => ({
    partition: partitionId,
    replicas,
  }));
  await fixture.admin.alterPartitionReassignments({ topics: [{ topic, partitionAssignment }] });
  await eventually(async () => {
    for (const partition of await fixture.partitions(topic)) expect(sorted(partition.isr)).toEqual(sorted(replicas));
  });
}

/** These change the whole cluster, so they come last. */
export function cluster(test) {
  test('works with no more rights than the manual lists', async (fixture) => {
    const { TOPIC, GROUP, CLUSTER } = AclResourceTypes;
    const { READ, WRITE } = AclOperationTypes;
    const { LITERAL, PREFIXED } = ResourcePatternTypes;
    const owner = await fixture.bus();
    await owner.declare(`dead-letter/${fixture.group}`, { group: fixture.group });
    await Promise.all([fixture.createTopic('a'), fixture.createTopic('count')]);
    await owner.respond(fixture.channel('owner'), () => 1);
    await owner.request(fixture.channel('owner'));

    const allow = (user, resourceType, resourceName, resourcePatternType, ...operations) => {
      const entry = { resourceType, resourceName, resourcePatternType, principal: `User:${user}`, host: '*' };
      return operations.map((operation) => ({ ...entry, operation, permissionType: AclPermissionTypes.ALLOW }));
    };
    const acl = [
      ...[
        fixture.topic('a'),
        fixture.topic('count'),
        `dead-letter.${fixture.group}`,
        '_patchbus.replies',
        '_patchbus.control',
      ].flatMap((topic) => allow('least', TOPIC, topic, LITERAL, READ, WRITE)),
      ...allow('least', TOPIC, '_patchbus.groups', LITERAL, READ),
      ...[fixture.group, 'dead-letter', 'patchbus-responders:'].flatMap((group) =>
        allow('least', GROUP, group, PREFIXED, READ),
      ),
      // Once a resource has any rule, the broker denies it to every user that no rule names.
      ...allow('nobody', CLUSTER, 'kafka-cluster', LITERAL, AclOperationTypes.DESCRIBE),
      ...allow('nobody', GROUP, '*', LITERAL, READ),
      ...allow('nobody', TOPIC, '*', LITERAL, READ),
    ];
    await fixture.admin.createAcls({ acl });
    const bus = await fixture.bus(
      { url: fixture.broker.urls.sasl },
      { credentials: { username: 'least', password: USERS.least } },
    );
    await eventually(() => fails(bus.publish(fixture.channel('owner'), 1), 'AUTH'));

    await bus.subscribe(
      fixture.channel('+'),
      ({ channel, nack }) => channel.endsWith('/a') && nack({ requeue: false }),
      {
        group: fixture.group,
      },
    );
    await bus.publish(fixture.channel('a'), 1);
    await until(() => bus.status().counters.deadLettered === 1);
    await fixture.reported('REJECTED');
    await bus.respond(fixture.channel('count'), async function* () {
      yield* range(50);
    });
    expect(dataOf(await bus.requestMany(fixture.channel('count')).toArray())).toEqual(range(50));
  });

  test('reads only its own partition of a reply topic that has several', async (fixture) => {
    const responder = await fixture.bus();
    await responder.respond(fixture.channel('a'), ({ data }) => data);
    await responder.request(fixture.channel('a'));
    await fixture.growTopic('_patchbus.replies', 8);
    const buses = [responder, ...(await Promise.all(range(9).map(() => fixture.bus())))];
    const replies = await Promise.all(buses.map((bus, n) => bus.request(fixture.channel('a'), n)));
    expect(dataOf(replies)).toEqual(range(10));
    expect(new Set(replies.map(({ native }) => native.partition)).size).toBeGreaterThan(1);
  });

  test('carries on, with every message in order, while leaders and the coordinator move and a broker dies', async (fixture) => {
    await Promise.all([fixture.createTopic('a', 2), fixture.createTopic('stranded')]);
    const bus = await fixture.bus();
    const readers = await Promise.all([fixture.collect(bus, 'a'), fixture.collect(bus, 'a', { group: fixture.group })]);
    const second = await addBroker(fixture);
    await eventually(async () => expect((await fixture.admin.describeCluster()).brokers).toHaveLength(2));

    let sent = 0;
    let publishing = true;
    const published = (async () => {
      for (; publishing; await sleep(10)) {
        await Promise.all(range(4).map(() => bus.publish(fixture.channel('a'), sent, { key: `k${sent++ % 4}` })));
      }
    })();
    const flows = (mark = sent + 20) => until(() => readers.every((messages) => dataOf(messages).includes(mark)));
    for (const replicas of [[2], [1]]) {
      await Promise.all([
        moveTo(fixture, fixture.topic('a'), replicas),
        moveTo(fixture, '__consumer_offsets', replicas),
      ]);
      await flows();
    }
    expect([bus.status().counters.reconnects, fixture.errors]).toEqual([0, []]);

    const impatient = await fixture.bus({ requestTimeout: 2000 });
    await Promise.all([moveTo(fixture, fixture.topic('a'), [2]), moveTo(fixture, fixture.topic('stranded'), [2])]);
    await moveTo(fixture, fixture.topic('a'), [2, 1]);
    await flows();
    await second.kill();
    await fixture.reported('CONNECTION');
    await flows();
    publishing = false;
    await published;
    for (const messages of readers) {
      await until(() => new Set(dataOf(messages)).size === sent);
      const firsts = [...new Set(dataOf(messages))];
      for (const key of range(4))
        expect(firsts.filter((n) => n % 4 === key)).toEqual(range(sent).filter((n) => n % 4 === key));
    }

    const stranded = fails(impatient.publish(fixture.channel('stranded'), 1), 'TIMEOUT');
    await impatient.publish(fixture.channel('a'), 'others go on');
    expect((await stranded).message).toContain('LEADER_NOT_AVAILABLE');
    await arrived(readers[0], sent + 1);
    fixture.ignoreErrors('CONNECTION');
  });
}
