import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdir, readFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { extname } from 'node:path';
import { reasonOf } from '../../core/errors/text.js';
import type { Bus } from '../../core/extension.js';
import { parseHeaders } from '../arguments.js';
import { CommandError, EXIT, messageOf } from '../errors.js';
import { createEncoder } from '../input/encoder.js';
import { matchesSecret } from '../secret.js';
import type { Monitor } from './monitor.js';

const HOST = '127.0.0.1';
/** Other host names are refused to prevent DNS rebinding. Any port is allowed, since a tunnel may use a different one. */
const LOOPBACK_HOST = /^(?:127\.0\.0\.1|localhost)(?::\d+)?$/;
const MAX_CONNECTIONS = 64;
const MAX_FORM_BYTES = 1024 * 1024;
const PUBLISH_TIMEOUT = 10_000;
const PAGE = new URL('page/', import.meta.url);
const TYPES: Readonly<Record<string, string>> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.svg': 'image/svg+xml',
};

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
  'cache-control': 'no-store',
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  // The address holds the token.
  'referrer-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
};

/** Serves the page on loopback, under a path that is a fresh random token. */
export async function serveInspector(
  bus: Bus,
  monitor: Monitor,
  port: number,
): Promise<{ url: string; close(): void }> {
  const token = randomBytes(24).toString('base64url');
  const files = new Map<string, Buffer>();
  for (const name of await readdir(PAGE)) files.set(name, await readFile(new URL(name, PAGE)));

  const route = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const [, offered, name = '', query] = /^\/([^/?]*)\/([^?]*)(?:\?(.*))?$/.exec(request.url ?? '') ?? [];
    if (!isSameOrigin(request) || !matchesSecret(offered, token)) {
      return respond(response, 403, 'Open the whole address that "patchbus inspect" printed.');
    }
    if (request.method === 'POST' && name === 'publish') {
      if (monitor.readOnly) return respond(response, 403, 'This inspector is read-only.');
      await publishForm(bus, request);
      return respond(response, 200, 'Published.');
    }
    if (request.method !== 'GET') return respond(response, 405, 'That method is not served here.');
    if (name === 'events') {
      response.writeHead(200, { ...HEADERS, 'content-type': 'text/event-stream' });
      return monitor.attach(response, new URLSearchParams(query).get('filter') ?? '');
    }
    const file = files.get(name || 'index.html');
    if (!file) return respond(response, 404, 'There is no such page.');
    respond(response, 200, file, TYPES[extname(name || 'index.html')]);
  };

  const server = createServer((request, response) => {
    route(request, response).catch((error) =>
      response.headersSent ? response.destroy() : respond(response, 400, messageOf(error)),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(port, HOST), 'listening').catch((cause) => {
    throw new CommandError(EXIT.failed, `The inspector cannot listen: ${reasonOf(cause)}. Choose another --port.`);
  });
  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}/${token}/`,
    close: () => server.close().closeAllConnections(),
  };
}

/** A browser omits `Origin` from a same-origin GET, but never from a POST. */
function isSameOrigin({ method, headers: { host = '', origin } }: IncomingMessage): boolean {
  return LOOPBACK_HOST.test(host) && (origin === undefined ? method === 'GET' : origin === `http://${host}`);
}

function respond(response: ServerResponse, status: number, body: string | Buffer, type = 'text/plain'): void {
  response.writeHead(status, { ...HEADERS, 'content-type': `${type}; charset=utf-8` }).end(body);
}

async function publishForm(bus: Bus, request: IncomingMessage): Promise<void> {
  const chunks: Buffer[] = [];
  let length = 0;
  // Read to the end even when it is too long, or the browser would show a broken connection instead of the reason.
  for await (const chunk of request) {
    length += chunk.length;
    if (length <= MAX_FORM_BYTES) chunks.push(chunk);
  }
  if (length > MAX_FORM_BYTES) throw new Error('The form takes up to 1 MiB. Send more with "patchbus pub".');
  const form = new URLSearchParams(Buffer.concat(chunks).toString());
  const headers = parseHeaders((form.get('headers') ?? '').split(/\r?\n/).filter((line) => line.trim() !== ''));
  const { data, contentType } = createEncoder(bus)(form.get('data') ?? '');
  await bus.publish(form.get('channel') ?? '', data, { headers, contentType, timeout: PUBLISH_TIMEOUT });
}
