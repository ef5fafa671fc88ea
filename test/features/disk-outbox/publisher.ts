// Publishes numbered messages through a disk outbox for ever, and prints what became of each.
import { connect } from 'patchbus';
import { diskOutbox } from 'patchbus/outbox';

const [url, folder, channel, first, padding] = process.argv.slice(2);
const bus = await connect(url, { outbox: await diskOutbox(folder), logger: { warn() {}, error() {} } });
const pad = () => Buffer.from(crypto.getRandomValues(new Uint8Array(Number(padding)))).toString('hex');
for (let n = Number(first); ; n++) {
  const outcome = await bus.publish(channel, { n, pad: pad() }).then(
    () => 'stored',
    (error) => error.code,
  );
  console.log(`${outcome} ${n}`);
}
