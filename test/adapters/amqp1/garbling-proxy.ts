import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const TRANSFER = Buffer.of(0, 0x53, 0x14, 0xc0);
const FRAME_HEADER = 8;

/** A protocol header, or a frame that begins with its size. */
const sizeOfNext = (bytes) => (bytes.toString('latin1', 0, 4) === 'AMQP' ? FRAME_HEADER : bytes.readUInt32BE(0));
const isTransfer = (frame) => frame.subarray(FRAME_HEADER, FRAME_HEADER + TRANSFER.length).equals(TRANSFER);
const payloadStart = (frame) => FRAME_HEADER + TRANSFER.length + 1 + frame[FRAME_HEADER + TRANSFER.length];

function withPayload(frame, parts) {
  const changed = Buffer.concat([frame.subarray(0, payloadStart(frame)), ...parts]);
  changed.writeUInt32BE(changed.length);
  return changed;
}

/**
 * A proxy that does on demand what Artemis does once in thousands of consumer crashes: of the first two transfers,
 * the second is emptied and the first carries what `mix` makes of both payloads. Resolves to its URL.
 */
export async function startGarblingProxy(t, mix) {
  const { host, port, url } = t.broker;
  let transfers = 0;
  let first;
  const garble = (frame) => {
    if (!isTransfer(frame) || ++transfers > 2) return [frame];
    first ??= frame;
    if (frame === first) return [];
    const payloads = [first, frame].map((each) => each.subarray(payloadStart(each)));
    return [withPayload(first, mix(...payloads)), withPayload(frame, [])];
  };

  const server = createServer((client) => {
    const broker = connect(port, host);
    let unread = Buffer.alloc(0);
    client.on('error', () => broker.destroy()).pipe(broker);
    broker.on('error', () => {}).on('close', () => client.destroy());
    broker.on('data', (chunk) => {
      unread = Buffer.concat([unread, chunk]);
      while (unread.length >= FRAME_HEADER && unread.length >= sizeOfNext(unread)) {
        const frame = unread.subarray(0, sizeOfNext(unread));
        unread = unread.subarray(frame.length);
        client.write(Buffer.concat(garble(frame)));
      }
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  return url.replace(`:${port}`, `:${server.address().port}`);
}
