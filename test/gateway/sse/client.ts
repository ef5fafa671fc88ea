import { once } from 'node:events';
import { request } from 'node:http';
import { expect, onTestFinished } from 'vitest';
import { start } from '../fixture.js';

export async function startSse(options = {}, bus = undefined) {
  const started = await start({ sse: true, ...options }, bus);
  return { ...started, url: started.gateway.url.replace('ws', 'http') };
}

/** A plain HTTP request. `text` grows as the response comes, and `ended` says whether it ended cleanly. */
export async function get(url, headers = {}, method = 'GET') {
  const outgoing = request(url, { headers, method, agent: false }).end();
  onTestFinished(() => void outgoing.destroy());
  const [response] = await once(outgoing, 'response');
  outgoing.on('error', () => {});
  const reply = {
    response,
    status: response.statusCode,
    headers: response.headers,
    text: '',
    ended: new Promise((resolve) => response.on('error', () => {}).on('close', () => resolve(response.complete))),
    fields: (name) => [...reply.text.matchAll(new RegExp(`^${name}: ([^\n]*)\n`, 'gm'))].map(([, value]) => value),
    async events(count) {
      await expect.poll(() => reply.fields('data').length).toBeGreaterThanOrEqual(count);
      return reply.fields('data').map((line) => JSON.parse(line));
    },
  };
  response.setEncoding('utf8').on('data', (chunk) => {
    reply.text += chunk;
  });
  return reply;
}
