/** A third-party client that writes and reads properties as bytes. It shares no code with the adapter. */
import { connect } from 'amqplib';
import { defs, makeBodyFrame } from './amqplib-codec.js';

const PROPERTIES = `contentType contentEncoding headers deliveryMode priority correlationId replyTo expiration messageId
  timestamp type userId appId clusterId`.split(/\s+/);
const FIXED_PROPERTIES = { deliveryMode: 1, priority: 1, timestamp: 8 };
export const FIXED_TYPES = { V: 0, t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, f: 4, D: 5, l: 8, d: 8, T: 8 };

/** Here bytes are Latin-1 strings, which compare and print well. */
export const latin1 = (bytes) => Buffer.from(bytes).toString('latin1');
const integer = (value, size) => latin1(Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex'));
const prefixed = (text, size) => integer(text.length, size) + text;

/** A value with its type's letter in front. */
export const value = (type, bytes = '') => type + (type in FIXED_TYPES ? bytes : prefixed(bytes, 4));
export const int64 = (number) => value('l', integer(BigInt.asUintN(64, number), 8));
export const array = (values) => value('A', values.join(''));
const members = (entries) => entries.map(([name, item]) => prefixed(name, 1) + item).join('');
export const table = (entries) => value('F', members(entries));

function encode(properties) {
  let flags = 0;
  let bytes = '';
  PROPERTIES.forEach((name, index) => {
    const item = properties[name];
    if (item === undefined) return;
    flags |= 0x8000 >> index;
    bytes += name === 'headers' ? prefixed(members(item), 4) : name in FIXED_PROPERTIES ? item : prefixed(item, 1);
  });
  return integer(flags, 2) + bytes;
}

function decode(bytes) {
  let at = 2;
  const take = (count) => {
    at += count;
    return bytes.toString('latin1', at - count, at);
  };
  const takeShort = () => take(1 + bytes[at]).slice(1);
  const takeHeaders = () => {
    const headers = [];
    const end = at + 4 + bytes.readUInt32BE(at);
    for (at += 4; at < end; ) {
      const name = takeShort();
      headers.push([name, take(1 + (FIXED_TYPES[String.fromCharCode(bytes[at])] ?? 4 + bytes.readUInt32BE(at + 1)))]);
    }
    return headers;
  };
  const properties = {};
  PROPERTIES.forEach((name, index) => {
    if (!(bytes.readUInt16BE(0) & (0x8000 >> index))) return;
    if (name === 'headers') properties.headers = takeHeaders();
    else properties[name] = name in FIXED_PROPERTIES ? take(FIXED_PROPERTIES[name]) : takeShort();
  });
  return properties;
}

/** Publishes `{ body, ...properties }`, and collects in that form what reaches each routing key in `keys`. */
export async function wireClient(t, keys, exchange = 'amq.topic') {
  const proxy = await t.proxy();
  const headerFrames = [];
  let unread = Buffer.alloc(0);
  proxy.watch((bytes, direction) => {
    if (direction !== 'toClient') return;
    unread = Buffer.concat([unread, bytes]);
    while (unread.length >= 8 && unread.length >= 8 + unread.readUInt32BE(3)) {
      const end = 7 + unread.readUInt32BE(3);
      if (unread[0] === 2) headerFrames.push(decode(unread.subarray(19, end)));
      unread = unread.subarray(end + 1);
    }
  });
  const model = await connect(proxy.url, { noDelay: true });
  t.after(() => model.close());
  const channel = await model.createChannel();
  const queues = [];
  const received = await Promise.all(
    keys.map(async (key, index) => {
      const messages = [];
      const { queue } = await channel.assertQueue('', { exclusive: true, durable: false });
      queues[index] = queue;
      await channel.bindQueue(queue, exchange, key);
      const collect = ({ content }) => messages.push({ ...headerFrames.shift(), body: latin1(content) });
      await channel.consume(queue, collect, { noAck: true });
      return messages;
    }),
  );
  const publish = (routingKey, { body = '1', ...properties }) => {
    const fields = { ticket: 0, exchange, routingKey, mandatory: false, immediate: false };
    const header = `\x00\x3c\x00\x00${integer(body.length, 8)}${encode(properties)}`;
    const frames = [
      defs.encodeMethod(defs.BasicPublish, channel.ch, fields),
      Buffer.from(`\x02${integer(channel.ch, 2)}${prefixed(header, 4)}\xce`, 'latin1'),
    ];
    if (body) frames.push(makeBodyFrame(channel.ch, Buffer.from(body, 'latin1')));
    model.connection.stream.write(Buffer.concat(frames));
  };
  return { publish, received, queues };
}
