import type { IncomingMessage, ServerResponse } from 'node:http';
import { quote } from '../../../core/errors/text.js';
import type { Gate } from '../../access/gate.js';
import { queryOf } from '../../access/query.js';
import type { RequestHandler } from '../../transport/interception.js';
import { EventStream } from './event-stream.js';
import { answer, askToRetry } from './responses.js';

/** Takes the requests that name a pattern, and checks what can be checked before the client is authenticated. */
export function eventRequests(gate: Gate): RequestHandler {
  return (request, response) => {
    const query = queryOf(request);
    if (!query.has('pattern') || (request.method !== 'GET' && request.method !== 'OPTIONS')) return false;
    request.resume();
    response.setHeader('vary', 'Origin');
    if (gate.origins.allowHttp(request)) {
      allowOrigin(gate, request, response);
      admit(gate, request, response, query);
    } else {
      const { origin, host = '' } = request.headers;
      const what = origin === undefined ? 'host' : 'origin';
      const text = `The gateway refused ${request.socket.remoteAddress}: this ${what} is not allowed`;
      gate.extension.reporter.log('info', `${text} (${quote(origin ?? host)}).`);
      answer(response, 403, `This ${what} is not allowed. List it in the gateway's "origins".`);
    }
    return true;
  };
}

function allowOrigin({ settings }: Gate, { headers: { origin } }: IncomingMessage, response: ServerResponse): void {
  if (origin === undefined) return;
  // With "*", a browser lets no page read what was fetched with the user's cookies.
  const anybody = settings.origins === '*';
  response.setHeader('access-control-allow-origin', anybody ? '*' : origin);
  if (!anybody) response.setHeader('access-control-allow-credentials', 'true');
}

function admit(gate: Gate, request: IncomingMessage, response: ServerResponse, query: URLSearchParams): void {
  if (request.method === 'OPTIONS') {
    response.writeHead(204, {
      'access-control-allow-methods': 'GET',
      'access-control-allow-headers': 'Authorization, Cache-Control, Last-Event-ID',
    });
    response.end();
    return;
  }
  const patterns = [...new Set(query.getAll('pattern'))];
  const from = query.get('from') ?? 'latest';
  const { unavailable, settings } = gate;
  if (from !== 'latest' && from !== 'earliest') answer(response, 400, '"from" must be "latest" or "earliest".');
  else if (from === 'earliest' && patterns.length > 1) answer(response, 400, '"from=earliest" takes one pattern.');
  else if (patterns.length > settings.maxSubscriptions) {
    answer(response, 429, `The gateway allows at most ${settings.maxSubscriptions} patterns. Use fewer.`);
  } else if (unavailable) askToRetry(response, unavailable);
  // A pipelined request has no socket yet, and Node would not tell its response that the connection has closed.
  else if (!response.socket) askToRetry(response, 'An event stream needs a connection of its own.');
  else void new EventStream(gate, response).follow(patterns, from);
}
