// A recorded call as a conversation, as `hmeter show` prints it.

import { html } from '../vendor/lit-html.js';
import * as format from './format.js';
import { bar, facts, sentence } from './parts.js';

/** @import {Conversation, Part} from './types.js' */

/** A longer part of the prompt starts folded. */
const shortText = 1200;
const largest = 5;

/** @param {Part} p */
function kindOf(p) {
  const kind = p.kind === 'text' || p.kind === 'tool' ? '' : p.kind.replace('_', ' ');
  return format.line([kind, p.name].filter(Boolean).join(' '));
}

/** @param {Part} p */
const labelOf = (p) => format.line([p.message && `message ${p.message}`, p.role, kindOf(p)].filter(Boolean).join(', '));

/**
 * Indents JSON without parsing it, which would round its long numbers.
 * @param {string} text
 */
function indent(text) {
  const maxDepth = 20;
  if (!/^\s*[[{]\s*["[{]/.test(text) || text.includes('\n') || text.length > 100000) return text;
  let depth = 0;
  const feed = () => `\n${'  '.repeat(Math.max(Math.min(depth, maxDepth), 0))}`;
  return text.replace(/"(?:[^"\\]|\\.)*"?|\{\}|\[\]|[[{,:] *|[\]}]/g, (token) => {
    if (token.startsWith('"') || token === '{}' || token === '[]') return token;
    const [mark] = token;
    depth += Number('[{'.includes(mark)) - Number(']}'.includes(mark));
    return mark === ':' ? ': ' : ']}'.includes(mark) ? feed() + mark : mark + feed();
  });
}

/**
 * @param {Part} p
 * @param {boolean} answer
 */
function part(p, answer) {
  const words = p.kind === 'text' || p.kind === 'thinking';
  const open = answer || (p.kind !== 'tool' && p.text.length <= shortText);
  return html`
    <details class="part ${answer ? 'answer' : p.role === 'user' ? 'user' : ''}" ?open=${open}>
      <summary>
        <strong>${answer ? 'Answer' : p.kind === 'tool' ? 'Tool' : format.capital(format.line(p.role))}</strong>
        <span class="clip kind">${kindOf(p)}</span><span class="clip faint preview">${format.line(p.text.slice(0, 160).replace(/\s+/g, ' '))}</span>
        ${p.cache_point ? html`<span class="tag live">cache point</span>` : ''}
        <span class="soft weight">${p.tokens ? `~${format.count(p.tokens, 'token')}` : ''}</span>
      </summary>
      <pre class=${words ? 'words' : ''}>${format.block(words ? p.text : indent(p.text))}</pre>
    </details>`;
}

/** @param {Conversation} c */
function shares(c) {
  const total = c.shares.reduce((sum, share) => sum + share.tokens, 0);
  if (total === 0) return '';
  const row = (/** @type {string} */ label, /** @type {number} */ tokens) => html`
    <tr>
      <th scope="row" class="name"><div><span class="clip">${label}</span></div></th><td class="share">${bar(tokens / total)}</td>
      <td>${format.number(tokens)}</td><td class="soft">${format.percent(tokens / total)}</td>
    </tr>`;
  const heaviest = c.prompt.toSorted((a, b) => (b.tokens ?? 0) - (a.tokens ?? 0)).slice(0, largest);
  return html`
    <h3>Where the prompt’s tokens go <span class="soft">estimated from sizes</span></h3>
    <table class="shares">${c.shares.map((s) => row(format.capital(s.label) + (s.parts > 1 ? ` (${s.parts})` : ''), s.tokens))}</table>
    ${c.prompt.length > 2 * largest ? html`<h3>The largest parts</h3><table class="shares">${heaviest.map((p) => row(format.capital(labelOf(p)), p.tokens ?? 0))}</table>` : ''}`;
}

/** @param {Conversation} c */
export function conversation(c) {
  const tools = c.prompt.filter((p) => p.kind === 'tool');
  const notes = [...(c.stop ? [`stop reason: ${c.stop}`] : []), ...(c.notes ?? [])];
  const settings = facts(c.settings.map(({ name, value }) => [format.line(name), format.line(value)]));
  return html`
    ${shares(c)}
    <h3>Conversation</h3>
    ${c.settings.length > 0 ? html`<details class="part"><summary><strong>Settings</strong></summary>${settings}</details>` : ''}
    ${tools.length > 0 ? html`<details class="part"><summary><strong>${format.count(tools.length, 'tool')}</strong></summary>${tools.map((p) => part(p, false))}</details>` : ''}
    ${c.prompt.map((p) => (p.kind === 'tool' ? '' : part(p, false)))}
    ${c.answer?.map((p) => part(p, true))}
    <ul class="remarks">${notes.map((note) => html`<li>${sentence(note)}</li>`)}</ul>`;
}
