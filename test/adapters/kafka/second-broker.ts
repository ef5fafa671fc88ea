import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ConfigResourceTypes } from 'kafkajs';
import { Daemon } from '../../support/harness/daemon.js';
import { temporaryFolder, toolPath } from '../../support/harness/index.js';
import { LOOPBACK, Ports } from '../../support/harness/ports.js';

/** Adds node 2 to the harness's cluster, and returns its process, which is still starting. */
export async function addBroker(fixture) {
  const { clusterId } = await fixture.admin.describeCluster();
  const resources = [{ type: ConfigResourceTypes.BROKER, name: '1', configNames: ['controller.quorum.voters'] }];
  const [voters] = (await fixture.admin.describeConfigs({ resources })).resources[0].configEntries;
  const folder = temporaryFolder('kafka-node-2');
  const ports = new Ports();
  const properties = [
    'node.id=2',
    'process.roles=broker',
    `log.dirs=${folder}`,
    `listeners=PLAINTEXT://${LOOPBACK}:${await ports.reserve()}`,
    'controller.listener.names=CONTROLLER',
    `controller.quorum.voters=${voters.configValue}`,
    'log.cleaner.dedupe.buffer.size=4194304',
    'group.initial.rebalance.delay.ms=0',
    'broker.heartbeat.interval.ms=500',
  ];
  const home = temporaryFolder('kafka-node-2-home');
  await writeFile(join(home, 'server.properties'), properties.join('\n'));
  // All that formatting does for a node that is no controller.
  await writeFile(join(folder, 'meta.properties'), `version=1\nnode.id=2\ncluster.id=${clusterId}\n`);
  const flags = [
    '-Xmx256m',
    '-XX:+UseSerialGC',
    '-XX:TieredStopAtLevel=1',
    '-XX:-UsePerfData',
    `-Djava.io.tmpdir=${home}`,
  ];
  const args = [...flags, '-cp', fixture.broker.classPath, 'kafka.Kafka', 'server.properties'];
  const daemon = new Daemon({ file: toolPath('java'), args }, home);
  fixture.onCleanup(() => daemon.kill().finally(() => ports.release()));
  await daemon.start();
  return daemon;
}
