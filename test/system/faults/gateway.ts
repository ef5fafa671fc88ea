import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { onCommands, report } from './child-protocol.js';

const [url, port] = process.argv.slice(2);
const bus = await connect(url);
const gateway = await serve(bus, { port: Number(port), heartbeat: 1000 });
onCommands({
  async close() {
    await gateway.close();
    await bus.close();
    process.stdin.destroy();
  },
});
report('ready');
