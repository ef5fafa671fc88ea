import type { IncomingMessage, ServerResponse } from 'node:http';
import { quote } from '../../../core/errors/text.js';
import type { Admission } from '../../access/admission.js';
import { queryOf } from '../../access/query.js';
import type { RequestHandler } from '../../transport/routes.js';
import { EventStream } from './event-stream.js';
import { askToRetry, sendError } from './responses.js';

/** Takes the requests that name a pattern, and checks what can be checked before the client is authenticated. */
export function sseHandler(admission: Admission): RequestHandler {
  return (request, response) => {
    const query = queryOf(request);
    if (!query.has('pattern') || (request.method !== 'GET' && request.method !== 'OPTIONS')) return false;
    request.resume();
    response.setHeader('vary', 'Origin');
    if (admission.origins.allowHttp(request)) {
      setCorsHeaders(admission, request, response);
      handle(admission, response, query);
    } else {
      const { origin, host = '' } = request.headers;
      const what = origin === undefined ? 'host' : 'origin';
      admission.logRefusal(request.socket.remoteAddress, `this ${what} is not allowed (${quote(origin ?? host)}).`);
      sendError(response, 403, `This ${what} is not allowed. List it in the gateway's "origins".`);
    }
    return true;
  };
}

function setCorsHeaders(
  { settings }: Admission,
  { headers: { origin } }: IncomingMessage,
  response: ServerResponse,
): void {
  if (origin === undefined) return;
  // With "*", a browser lets no page read what was fetched with the user's cookies.
  const anyOrigin = settings.origins === '*';
  response.setHeader('access-control-allow-origin', anyOrigin ? '*' : origin);
  if (!anyOrigin) response.setHeader('access-control-allow-credentials', 'true');
}

function handle(admission: Admission, response: ServerResponse, query: URLSearchParams): void {
  if (response.req.method === 'OPTIONS') {
    response.writeHead(204, {
      'access-control-allow-methods': 'GET',
      'access-control-allow-headers': 'Authorization, Cache-Control, Last-Event-ID',
    });
    response.end();
    return;
  }
  const patterns = [...new Set(query.getAll('pattern'))];
  const from = query.get('from') ?? 'latest';
  const { unavailable, settings } = admission;
  if (from !== 'latest' && from !== 'earliest') sendError(response, 400, '"from" must be "latest" or "earliest".');
  else if (from === 'earliest' && patterns.length > 1) sendError(response, 400, '"from=earliest" takes one pattern.');
  else if (patterns.length > settings.maxSubscriptions) {
    sendError(response, 429, `The gateway allows at most ${settings.maxSubscriptions} patterns. Use fewer.`);
  } else if (unavailable) askToRetry(response, unavailable);
  // A pipelined request has no socket yet, and Node would not tell its response that the connection has closed.
  else if (!response.socket) askToRetry(response, 'An event stream needs a connection of its own.');
  else void new EventStream(admission, response).subscribe(patterns, from);
}
