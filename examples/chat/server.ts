/** A chat room: one process serves the page and a gateway to the bus. Run it with `npm run chat`. */
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';

const HISTORY_LENGTH = 50;
const NAME = /^[A-Za-z0-9_-]{1,20}$/;

const pathOf = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

const script = await build({
  entryPoints: [pathOf('page.js')],
  bundle: true,
  format: 'esm',
  write: false,
  // Needed only because this example runs from the source. A bundler finds the installed package by itself.
  alias: { patchbus: pathOf('../../src/browser.ts') },
});
const files = new Map([
  ['/', ['text/html', await readFile(pathOf('index.html'), 'utf8')]],
  ['/page.css', ['text/css', await readFile(pathOf('page.css'), 'utf8')]],
  ['/page.js', ['text/javascript', script.outputFiles[0]?.text]],
]);
const server = createServer((request, response) => {
  const [type = 'text/plain', text] = files.get(request.url ?? '') ?? [];
  const headers = { 'content-type': `${type}; charset=utf-8`, 'content-security-policy': "default-src 'self'" };
  response.writeHead(text === undefined ? 404 : 200, headers).end(text);
});

const bus = await connect(process.env.BROKER_URL ?? 'memory://');
const history: object[] = [];
await bus.subscribe('chat/said/+', ({ channel, data, id }) => {
  if (typeof data === 'string' && history.push({ channel, data, id }) > HISTORY_LENGTH) history.shift();
});
await bus.respond('chat/history', () => history);

const gateway = await serve(bus, {
  server,
  path: '/bus',
  maxFrameBytes: 4096,
  maxGroups: 0,
  // The example trusts the name that a visitor gives. A real site would check request.token or a cookie.
  authenticate: ({ username = '' }) => NAME.test(username) && username,
  authorize({ user, action, channel }) {
    // The channel contains the sender's name, so a user cannot publish as someone else.
    if (action === 'publish') return channel === `chat/said/${user}`;
    if (action === 'request') return channel === 'chat/history' || channel === 'chat/who';
    if (action === 'respond') return channel === 'chat/who';
    return channel.startsWith('chat/said/') || (action === 'receive' && channel === 'chat/who');
  },
});

server.listen(Number(process.env.PORT ?? 8080), '127.0.0.1', () => {
  console.log(`Open http://${new URL(gateway.url).host} in two windows. Ctrl+C stops the server.`);
});

async function stop(): Promise<void> {
  await gateway.close();
  await bus.close();
  server.close();
  server.closeAllConnections();
}
process.once('SIGINT', stop).once('SIGTERM', stop);
