import { connect } from 'patchbus';

const [state, who, messages, join, say] = ['state', 'who', 'messages', 'join', 'say'].map((id) =>
  document.getElementById(id),
);

/** Text goes in as text nodes, so whatever it holds is never read as HTML. */
function show(className, text, speaker = '') {
  const item = Object.assign(document.createElement('li'), { className });
  item.append(Object.assign(document.createElement('b'), { textContent: speaker }), text);
  messages.append(item);
  item.scrollIntoView();
}

const showFailure = (error) => show('note', error.message);

function showState(name) {
  state.className = name;
  state.textContent = `● ${name}`;
}

async function enter(name) {
  const bus = await connect(`${location.origin.replace('http', 'ws')}/bus`, { credentials: { username: name } });
  const seen = new Set();
  const onMessage = ({ channel, data, id }) => {
    // The history may include messages that have already arrived live.
    if (typeof data !== 'string' || seen.has(channel + id)) return;
    seen.add(channel + id);
    const speaker = channel.split('/').at(-1);
    show(speaker === name ? 'own' : '', data, speaker);
  };
  const catchUp = async () => (await bus.request('chat/history')).data.forEach(onMessage);

  bus.on('error', (error) => console.warn(error.message));
  bus.on('state', (latest) => {
    showState(latest);
    if (latest === 'connected') catchUp().catch(showFailure);
  });
  await bus.subscribe('chat/said/+', onMessage);
  await bus.respond('chat/who', () => name, { broadcast: true });
  await catchUp();

  say.onsubmit = (event) => {
    event.preventDefault();
    // If the connection is down, the publish waits for the reconnection.
    bus.publish(`chat/said/${name}`, say.elements.text.value).catch(showFailure);
    say.reset();
  };
  who.onclick = () => {
    const names = bus.requestMany('chat/who', null, { timeout: 1000 }).map(({ data }) => String(data));
    names.toArray().then((all) => show('note', `Here now: ${all.sort().join(', ')}`), showFailure);
  };
  showState('connected');
  say.hidden = who.hidden = false;
  say.elements.text.focus();
}

join.onsubmit = (event) => {
  event.preventDefault();
  join.hidden = true;
  enter(join.elements.name.value).catch((error) => {
    showFailure(error);
    join.hidden = false;
  });
};
