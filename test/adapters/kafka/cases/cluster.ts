import { setTimeout as sleep } from 'node:timers/promises';
import { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } from 'kafkajs';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, fails, range, sorted, until } from '../lab.js';
import { addBroker } from '../second-broker.js';
import { USERS } from './connecting.js';

async function moveTo(lab, topic, replicas) {
  const partitionAssignment = (await lab.partitions(topic)).map(({ partitionId }) => ({
    partition: partitionId,
    replicas,
  }));
  await lab.admin.alterPartitionReassignments({ topics: [{ topic, partitionAssignment }] });
  await eventually(async () => {
    for (const partition of await lab.partitions(topic)) expect(sorted(partition.isr)).toEqual(sorted(replicas));
  });
}

/** These change the whole cluster, so they come last. */
export function cluster(test) {
  test('works with no more rights than the manual lists', async (lab) => {
    const { TOPIC, GROUP, CLUSTER } = AclResourceTypes;
    const { READ, WRITE } = AclOperationTypes;
    const { LITERAL, PREFIXED } = ResourcePatternTypes;
    const owner = await lab.bus();
    await owner.declare(`dead-letter/${lab.group}`, { group: lab.group });
    await Promise.all([lab.createTopic('a'), lab.createTopic('count')]);
    await owner.respond(lab.channel('owner'), () => 1);
    await owner.request(lab.channel('owner'));

    const allow = (user, resourceType, resourceName, resourcePatternType, ...operations) => {
      const entry = { resourceType, resourceName, resourcePatternType, principal: `User:${user}`, host: '*' };
      return operations.map((operation) => ({ ...entry, operation, permissionType: AclPermissionTypes.ALLOW }));
    };
    const acl = [
      ...[
        lab.topic('a'),
        lab.topic('count'),
        `dead-letter.${lab.group}`,
        '_patchbus.replies',
        '_patchbus.control',
      ].flatMap((topic) => allow('least', TOPIC, topic, LITERAL, READ, WRITE)),
      ...allow('least', TOPIC, '_patchbus.groups', LITERAL, READ),
      ...[lab.group, 'dead-letter', 'patchbus-responders:'].flatMap((group) =>
        allow('least', GROUP, group, PREFIXED, READ),
      ),
      // What has a rule is closed to everyone else.
      ...allow('nobody', CLUSTER, 'kafka-cluster', LITERAL, AclOperationTypes.DESCRIBE),
      ...allow('nobody', GROUP, '*', LITERAL, READ),
      ...allow('nobody', TOPIC, '*', LITERAL, READ),
    ];
    await lab.admin.createAcls({ acl });
    const bus = await lab.bus(
      { url: lab.broker.urls.sasl },
      { credentials: { username: 'least', password: USERS.least } },
    );
    await eventually(() => fails(bus.publish(lab.channel('owner'), 1), 'AUTH'));

    await bus.subscribe(lab.channel('+'), ({ channel, nack }) => channel.endsWith('/a') && nack({ requeue: false }), {
      group: lab.group,
    });
    await bus.publish(lab.channel('a'), 1);
    await until(() => bus.status().counters.deadLettered === 1);
    await lab.reported('REJECTED');
    await bus.respond(lab.channel('count'), async function* () {
      yield* range(50);
    });
    expect(dataOf(await bus.requestMany(lab.channel('count')).toArray())).toEqual(range(50));
  });

  test('reads only its own partition of a reply topic that has several', async (lab) => {
    const responder = await lab.bus();
    await responder.respond(lab.channel('a'), ({ data }) => data);
    await responder.request(lab.channel('a'));
    await lab.growTopic('_patchbus.replies', 8);
    const buses = [responder, ...(await Promise.all(range(9).map(() => lab.bus())))];
    const replies = await Promise.all(buses.map((bus, n) => bus.request(lab.channel('a'), n)));
    expect(dataOf(replies)).toEqual(range(10));
    expect(new Set(replies.map(({ native }) => native.partition)).size).toBeGreaterThan(1);
  });

  test('carries on, with every message in order, while leaders and the coordinator move and a broker dies', async (lab) => {
    await Promise.all([lab.createTopic('a', 2), lab.createTopic('stranded')]);
    const bus = await lab.bus();
    const readers = await Promise.all([lab.collect(bus, 'a'), lab.collect(bus, 'a', { group: lab.group })]);
    const second = await addBroker(lab);
    await eventually(async () => expect((await lab.admin.describeCluster()).brokers).toHaveLength(2));

    let sent = 0;
    let publishing = true;
    const published = (async () => {
      for (; publishing; await sleep(10)) {
        await Promise.all(range(4).map(() => bus.publish(lab.channel('a'), sent, { key: `k${sent++ % 4}` })));
      }
    })();
    const flows = (mark = sent + 20) => until(() => readers.every((messages) => dataOf(messages).includes(mark)));
    for (const replicas of [[2], [1]]) {
      await Promise.all([moveTo(lab, lab.topic('a'), replicas), moveTo(lab, '__consumer_offsets', replicas)]);
      await flows();
    }
    expect([bus.status().counters.reconnects, lab.errors]).toEqual([0, []]);

    const impatient = await lab.bus({ requestTimeout: 2000 });
    await Promise.all([moveTo(lab, lab.topic('a'), [2]), moveTo(lab, lab.topic('stranded'), [2])]);
    await moveTo(lab, lab.topic('a'), [2, 1]);
    await flows();
    await second.kill();
    await lab.reported('CONNECTION');
    await flows();
    publishing = false;
    await published;
    for (const messages of readers) {
      await until(() => new Set(dataOf(messages)).size === sent);
      const firsts = [...new Set(dataOf(messages))];
      for (const key of range(4))
        expect(firsts.filter((n) => n % 4 === key)).toEqual(range(sent).filter((n) => n % 4 === key));
    }

    const stranded = fails(impatient.publish(lab.channel('stranded'), 1), 'TIMEOUT');
    await impatient.publish(lab.channel('a'), 'others go on');
    expect((await stranded).message).toContain('LEADER_NOT_AVAILABLE');
    await arrived(readers[0], sent + 1);
    lab.forgive('CONNECTION');
  });
}
