import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { codeOf, open } from '../../gateway/fixture.js';
import { startChromium } from './chromium.js';

const browser = await startChromium();

async function startChat(port = 0) {
  const env = { ...process.env, PORT: String(port), BROKER_URL: 'memory://' };
  const child = spawn(process.execPath, ['--import', 'tsx', 'examples/chat/server.ts'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const exited = once(child, 'exit');
  const [line] = await Promise.race([once(child.stdout, 'data'), exited]);
  const stop = async () => child.kill() && (await exited)[0];
  return { url: /http:\S+/.exec(line)[0], stop };
}

async function visit(url, name) {
  const page = await browser.open(url);
  const submit = async (label, text) => {
    await page.getByLabel(label).fill(text);
    await page.getByLabel(label).press('Enter');
  };
  await submit('Your name', name);
  await page.getByLabel('Message').waitFor();
  const lines = () =>
    page
      .locator('li')
      .evaluateAll((items) => items.map((item) => [...item.childNodes].map((node) => node.textContent).join(': ')));
  return { page, lines, say: (text) => submit('Message', text), state: () => page.locator('#state').textContent() };
}

describe.skipIf(!browser)('the chat example', () => {
  it('lets two pages chat, make requests, and recover after the gateway restarts', async () => {
    const chat = await startChat();
    const markup = '<img src=x onerror="document.title=1"> <b>stays text</b> 🌍';
    const ada = await visit(chat.url, 'ada');
    await ada.say('Anybody there?');
    await expect.poll(ada.lines).toEqual(['ada: Anybody there?']);
    const bob = await visit(chat.url, 'bob');
    expect(await bob.lines()).toEqual(['ada: Anybody there?']);
    await bob.say(markup);
    for (const { lines } of [ada, bob]) await expect.poll(lines).toEqual(['ada: Anybody there?', `bob: ${markup}`]);
    expect(await ada.page.locator('img').count()).toBe(0);

    expect(await chat.stop()).toBe(0);
    for (const { state } of [ada, bob]) await expect.poll(state).toMatch(/reconnecting/);
    await ada.say('Typed while the server was down');
    await startChat(new URL(chat.url).port);
    for (const { lines } of [ada, bob]) await expect.poll(lines).toContain('ada: Typed while the server was down');
    await expect.poll(bob.state).toMatch(/connected/);
    await bob.say('And back again');
    await expect.poll(ada.lines).toContain('bob: And back again');
    await ada.page.getByText('Who is here?').click();
    await expect.poll(async () => (await ada.lines()).at(-1)).toBe(': Here now: ada, bob');
    expect([ada.page.uncaught, bob.page.uncaught]).toEqual([[], []]);
    if (process.env.PATCHBUS_TEST_SCREENSHOT) await ada.page.screenshot({ path: process.env.PATCHBUS_TEST_SCREENSHOT });

    const eve = await open(`${chat.url.replace('http', 'ws')}/bus`, { credentials: { username: 'eve' } });
    expect(await codeOf(eve.publish('chat/said/ada', 'I never said this'))).toBe('AUTH');
  }, 120_000);
});
