/** The process of one contender on one workload. It runs a round for each duration that it is sent. */
import { cpus } from 'node:os';
import type { Contender, RunConfig } from './contender.js';
import { prepare, type Workload } from './workloads.js';

/** Imported lazily, so that a contender's process loads no other contender's code. */
const CONTENDERS = {
  patchbus: async () => (await import('./contenders/patchbus.js')).patchbus,
  bridge: async () => (await import('./contenders/patchbus.js')).bridged,
  mqtt: async () => (await import('./contenders/raw-mqtt.js')).rawMqtt,
  amqplib: async () => (await import('./contenders/raw-amqp.js')).rawAmqp,
  kafkajs: async () => (await import('./contenders/raw-kafka.js')).rawKafka,
  'kafkajs batched': async () => (await import('./contenders/raw-kafka.js')).batchedKafka,
  NestJS: async () => (await import('./contenders/nest.js')).nest,
  Moleculer: async () => (await import('./contenders/moleculer.js')).moleculerNodes,
  'Socket.IO': async () => (await import('./contenders/socket-io.js')).socketIo,
  EventAdmin: async () => (await import('./contenders/local.js')).eventAdmin,
  mqemitter: async () => (await import('./contenders/local.js')).mqEmitter,
  eventemitter2: async () => (await import('./contenders/local.js')).eventEmitter2,
} satisfies Record<string, () => Promise<Contender>>;

export type ContenderName = keyof typeof CONTENDERS;

/** The total CPU time of all cores, in microseconds. */
const machineCpu = (): number => 1000 * cpus().reduce((sum, { times }) => sum + times.user + times.nice + times.sys, 0);

const [name, config, workload]: [ContenderName, RunConfig, Workload] = JSON.parse(process.argv[2] as string);
const round = await prepare(await CONTENDERS[name](), config, workload);
process.on('message', async (milliseconds: number) => {
  const [machineBefore, start, before] = [machineCpu(), performance.now(), process.cpuUsage()];
  const result = await round(milliseconds);
  const { user, system } = process.cpuUsage(before);
  const messages = (result.perSecond * (performance.now() - start)) / 1000;
  const others = Math.max(0, machineCpu() - machineBefore - user - system);
  process.send?.({ ...result, cpu: (user + system) / messages, brokerCpu: others / messages });
});
process.on('disconnect', () => process.exit());
process.send?.('ready');
