import { addMessages, clearMessages } from './messages.js';
import { drawPlot } from './plot.js';
import { byId, byteSize, formatNumber, setText } from './text.js';
import { drawTree } from './tree.js';

const DEBOUNCE_MS = 200;
/** The period that the note on sampling reports on. */
const SAMPLE_WINDOW_MS = 3000;

const [filter, pause, form] = [byId('filter'), byId('pause'), byId('publish')];
let events;
let debounceTimer;
let paused = false;
let updates = [];

/** Opens a new event stream for the text in the filter box. Even a paused list shows the new filter's latest matches. */
function listen() {
  let fresh = true;
  events?.close();
  events = new EventSource(`events?${new URLSearchParams({ filter: filter.value.trim() })}`);
  const on = (name, show) => events.addEventListener(name, ({ data }) => show(JSON.parse(data)));
  on('start', ({ url, pattern, readOnly, filterError, messages }) => {
    setText(byId('url'), url);
    setText(byId('pattern'), pattern);
    setText(byId('filter-error'), filterError);
    form.hidden = readOnly;
    updates = [];
    if (paused && !fresh) return;
    fresh = false;
    clearMessages();
    addMessages(messages);
  });
  on('messages', ({ messages, skipped }) => {
    updates.push({ at: performance.now(), shown: messages.length, skipped });
    if (!paused) addMessages(messages);
    showSampling();
  });
  on('stats', showStats);
  events.addEventListener('error', () => showState('inspector stopped'));
}

function showStats({ state, problem, total, rates, byteRate, channels, unlisted }) {
  showState(state);
  setText(byId('problem'), problem);
  setText(byId('rate'), formatNumber(rates.at(-1) ?? 0));
  setText(byId('byte-rate'), byteSize(byteRate));
  setText(byId('total'), formatNumber(total));
  setText(byId('unlisted'), unlisted > 0 ? `${formatNumber(unlisted)} more on channels that are not listed.` : '');
  drawPlot(rates);
  drawTree(channels, (pattern) => {
    filter.value = filter.value === pattern ? '' : pattern;
    listen();
  });
  showSampling();
}

function showState(state) {
  setText(byId('state'), state);
  byId('state').classList.toggle('connected', state === 'connected');
}

function showSampling() {
  updates = updates.filter(({ at }) => at > performance.now() - SAMPLE_WINDOW_MS);
  const [shown, skipped] = ['shown', 'skipped'].map((name) => updates.reduce((sum, update) => sum + update[name], 0));
  const sampling = `Sampling: the list shows ${formatNumber(shown)} of the last ${formatNumber(shown + skipped)} messages.`;
  const note = skipped > 0 ? `${sampling} The rates count them all.` : '';
  setText(byId('sampling'), paused ? 'Paused. The rates go on counting.' : note);
}

filter.addEventListener('input', () => {
  clearTimeout(debounceTimer);
  debounceTimer = setTimeout(listen, DEBOUNCE_MS);
});

pause.addEventListener('click', () => {
  paused = !paused;
  setText(pause, paused ? 'Resume' : 'Pause');
  showSampling();
  if (!paused) listen();
});

form.addEventListener('submit', async (event) => {
  event.preventDefault();
  const [{ result }, button] = [form.elements, form.querySelector('button')];
  button.disabled = true;
  setText(result, 'Sending…');
  try {
    const response = await fetch('publish', { method: 'POST', body: new URLSearchParams(new FormData(form)) });
    result.classList.toggle('note', !response.ok);
    setText(result, await response.text());
  } catch {
    result.classList.add('note');
    setText(result, 'The inspector did not answer. Is it still running?');
  }
  button.disabled = false;
});

listen();
