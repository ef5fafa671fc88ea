import { connect } from 'amqplib';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { certificates, requireTools, startRabbitMq } from '../index.js';
import { listeningAddresses, processTree } from './process-table.js';

const broker = await startRabbitMq({
  users: { first: 'p@ss:w/rd #1%', second: 'secret' },
  config: ['channel_max = 77'],
  tls: { requireClientCertificate: true },
});
const ss = await requireTools('ss');
afterAll(() => broker?.dispose());

async function open(url, socketOptions) {
  const model = await connect(url, socketOptions);
  model.on('error', () => {});
  onTestFinished(() => model.close().catch(() => {}));
  return model;
}

describe.skipIf(!broker)('RabbitMQ', () => {
  const as = (user, password) => `amqp://${user}:${password}@${broker.host}:${broker.port}`;

  it('admits the given users and nobody else', async () => {
    await open(broker.url);
    await open(as('second', 'secret'));
    await expect(open(as('second', 'wrong'))).rejects.toThrow('ACCESS-REFUSED');
    await expect(open(as('guest', 'guest'))).rejects.toThrow('ACCESS-REFUSED');
  });

  it('applies extra configuration', async () => {
    expect(await broker.ctl('eval', 'application:get_env(rabbit, channel_max).')).toContain('{ok,77}');
  });

  it('rejects with what rabbitmqctl said', async () => {
    await expect(broker.ctl('delete_vhost', 'nowhere')).rejects.toThrow("'nowhere' does not exist");
  });

  it('serves TLS only to clients with a trusted certificate', async () => {
    const { ca, client, untrusted } = certificates();
    await open(broker.urls.amqps, { ca: ca.cert, ...client });
    await expect(open(broker.urls.amqps, { ca: ca.cert })).rejects.toThrow();
    await expect(open(broker.urls.amqps, { ca: ca.cert, ...untrusted.client })).rejects.toThrow();
  });

  it.skipIf(!ss)('listens on loopback only, its distribution port included', () => {
    expect(listeningAddresses(processTree(broker.pid))).toEqual(Array(3).fill('127.0.0.1'));
  });

  it('keeps a confirmed message and a changed password across a restart and a kill', { timeout: 240_000 }, async () => {
    await broker.ctl('change_password', 'second', 'changed');
    const before = await (await open(broker.url)).createConfirmChannel();
    await before.assertQueue('kept', { durable: true });
    await broker.restart();

    const between = await (await open(as('second', 'changed'))).createConfirmChannel();
    between.sendToQueue('kept', Buffer.from('hello'), { persistent: true });
    await between.waitForConfirms();
    await broker.kill();
    await expect(open(broker.url)).rejects.toThrow('ECONNREFUSED');
    await broker.start();

    const after = await (await open(broker.url)).createChannel();
    expect(`${(await after.get('kept')).content}`).toBe('hello');
    await broker.ctl('change_password', 'second', 'secret');
  });
});
