import { addMessages, clearMessages } from './messages.js';
import { drawPlot } from './plot.js';
import { byId, byteSize, figure, setText } from './text.js';
import { drawTree } from './tree.js';

const TYPING_PAUSE = 200;
/** The note on sampling covers this long. */
const SAMPLE_WINDOW = 3000;

const [filter, pause, form] = [byId('filter'), byId('pause'), byId('publish')];
let events;
let typing;
let paused = false;
let rounds = [];

/** Starts afresh with what the filter box holds. Even a paused list shows the new filter's latest matches. */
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
    rounds = [];
    if (paused && !fresh) return;
    fresh = false;
    clearMessages();
    addMessages(messages);
  });
  on('messages', ({ messages, skipped }) => {
    rounds.push({ at: performance.now(), shown: messages.length, skipped });
    if (!paused) addMessages(messages);
    showSampling();
  });
  on('figures', showFigures);
  events.addEventListener('error', () => showState('inspector stopped'));
}

function showFigures({ state, problem, total, rates, byteRate, channels, unlisted }) {
  showState(state);
  setText(byId('problem'), problem);
  setText(byId('rate'), figure(rates.at(-1) ?? 0));
  setText(byId('byte-rate'), byteSize(byteRate));
  setText(byId('total'), figure(total));
  setText(byId('unlisted'), unlisted > 0 ? `${figure(unlisted)} more on channels that are not listed.` : '');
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
  rounds = rounds.filter(({ at }) => at > performance.now() - SAMPLE_WINDOW);
  const [shown, skipped] = ['shown', 'skipped'].map((name) => rounds.reduce((sum, round) => sum + round[name], 0));
  const sampling = `Sampling: the list shows ${figure(shown)} of the last ${figure(shown + skipped)} messages.`;
  const note = skipped > 0 ? `${sampling} The rates count them all.` : '';
  setText(byId('sampling'), paused ? 'Paused. The rates go on counting.' : note);
}

filter.addEventListener('input', () => {
  clearTimeout(typing);
  typing = setTimeout(listen, TYPING_PAUSE);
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
