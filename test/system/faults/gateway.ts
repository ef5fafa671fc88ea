import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { obey, say } from './child.js';

const [url, port] = process.argv.slice(2);
const bus = await connect(url);
const gateway = await serve(bus, { port: Number(port), heartbeat: 1000 });
obey({
  async close() {
    await gateway.close();
    await bus.close();
    process.stdin.destroy();
  },
});
say('ready');
