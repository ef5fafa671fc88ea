import { once } from 'node:events';
import { amqp1 } from 'patchbus/amqp1';
import rhea from 'rhea';
import { expect, vi } from 'vitest';
import { Fixture as AmqpFixture, until } from '../amqp/fixture.js';
import { openConnection } from '../mqtt/fixture.js';

export { arrived, dataOf, fails, range, until } from '../amqp/fixture.js';

/** In place of `expect.poll`, which throws if a concurrent test has just ended. */
export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 200 });

export const USERS = { app: 'secret', sender: 'secret', ünï: 'pä:ss@wörd' };

/** The AMQP fixture, with buses and plain clients that speak 1.0. */
export class Fixture extends AmqpFixture {
  createAdapter = amqp1;

  async raw() {
    const { host, port } = this.broker;
    const connection = rhea
      .create_container()
      .connect({ host, port, username: 'app', password: USERS.app, reconnect: false });
    connection.on('disconnected', () => {});
    await once(connection, 'connection_open');
    this.after(() => connection.close());
    return connection;
  }

  /** Sends to a topic with plain rhea, on a link of its own. */
  async sendRaw(address, message) {
    const sender = (await this.raw()).open_sender({ target: { address, capabilities: ['topic'] } });
    await once(sender, 'sendable');
    sender.send(message);
    await once(sender, 'accepted');
  }

  /** Sends encoded messages to a topic, in order. */
  async sendBytes(address, ...messages) {
    const sender = (await this.raw()).open_sender({ target: { address, capabilities: ['topic'] } });
    let accepted = 0;
    sender.on('accepted', () => accepted++);
    await once(sender, 'sendable');
    for (const bytes of messages) sender.send(bytes, undefined, 0);
    await until(() => accepted === messages.length);
  }

  /** What a plain rhea consumer gets. */
  async receiveRaw(source) {
    const receiver = (await this.raw()).open_receiver({ source });
    const messages = [];
    receiver.on('message', ({ message }) => messages.push(message));
    await once(receiver, 'receiver_open');
    return { messages, address: receiver.source.address };
  }

  /** The adapter's connection, without a bus. */
  connection(options) {
    return openConnection(amqp1({ url: this.broker.url, ...options }), (close) => this.after(close));
  }

  /** Asks the broker's management interface. */
  async manage(resource, operation, ...args) {
    const connection = await this.raw();
    const receiver = connection.open_receiver({ source: { dynamic: true } });
    await once(receiver, 'receiver_open');
    connection.open_sender('activemq.management').send({
      reply_to: receiver.source.address,
      application_properties: { _AMQ_ResourceName: resource, _AMQ_OperationName: operation },
      body: JSON.stringify(args),
    });
    const [{ message }] = await once(receiver, 'message');
    expect(message.application_properties._AMQ_OperationSucceeded, message.body).toBe(true);
    return JSON.parse(message.body)?.[0];
  }
}
