// Streams bus messages as server-sent events, to a page's EventSource or to curl. One HTTP server serves both.
// npx tsx examples/sse.ts [broker URL]
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';

const PAGE = `<!doctype html>
<meta charset="utf-8">
<title>Server-sent events</title>
<p>Waiting for the first event…</p>
<script>
  new EventSource('/bus?pattern=clock/*').onmessage = (event) => {
    const { channel, data } = JSON.parse(event.data);
    document.querySelector('p').textContent = channel + ': ' + data.time;
  };
</script>`;

const server = createServer((_request, response) => response.setHeader('content-type', 'text/html').end(PAGE));
await using bus = await connect(process.argv[2] ?? 'memory://');
await using gateway = await serve(bus, {
  server,
  path: '/bus',
  sse: true,
  authorize: ({ action, channel }) => (action === 'subscribe' || action === 'receive') && channel.startsWith('clock/'),
});
await once(server.listen(Number(process.env.PORT ?? 8080), '127.0.0.1'), 'listening');
const site = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
console.log(`Open ${site} or run: curl -N '${site}/bus?pattern=clock/*'`);

const clock = setInterval(() => bus.publish('clock/utc', { time: new Date() }).catch(console.error), 500);
await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
clearInterval(clock);
await gateway.close();
server.close();
server.closeAllConnections();
