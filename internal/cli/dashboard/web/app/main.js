// Draws the view that the address names, and keeps it up to date.

import { html, render } from '../vendor/lit-html.js';
import { followLinks, to } from './address.js';
import { Refusal, request, takeToken } from './api.js';
import { topBar } from './bar.js';
import { filterBar } from './filters.js';
import { followKeys } from './keys.js';
import { empty, prose } from './parts.js';
import { followTheme } from './theme.js';
import { currentView, views } from './views.js';

/** @import {State} from './types.js' */

const pollMS = 1500;
/** Without new records a view still ages: time passes, budgets are set, a team syncs. */
const refreshMS = 10000;

const [bar, filters, main] = ['bar', 'filters', 'view'].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));

/** @type {State | undefined} the latest that the server gave */
let state;
/** @type {Refusal | undefined} why it gives none now */
let lost;
let shown = { path: '', version: '', at: 0, failed: false };
/** @type {AbortController | undefined} of the view that is being loaded */
let loading;

function drawControls() {
  const view = currentView();
  render(topBar(views.filter((v) => !(v.local && state?.team)), view, lost ? undefined : state), bar);
  const stale = lost && !shown.failed && shown.at > 0 ? html`<p class="notice" role="alert"><strong>Out of date</strong> ${prose(lost.message)}</p>` : '';
  render(html`${stale}${view.filtered && state ? filterBar(state.team !== '') : ''}`, filters);
}

async function askState() {
  try {
    [state, lost] = [await request('/api/state'), undefined];
  } catch (error) {
    lost = /** @type {Refusal} */ (error);
  }
}

/** @param {unknown} error */
function failure(error) {
  if (!(error instanceof Refusal)) throw error;
  /** @type {Record<number, string>} */
  const titles = { 0: 'Not connected', 400: 'This selection cannot be shown', 401: 'This page needs its token', 403: 'Refused', 404: 'Not found' };
  const reset = error.status === 400 || error.status === 404 ? html`<a class="button" href="/">Start over</a>` : '';
  return html`<div role="alert">${empty(titles[error.status] ?? 'The records cannot be read', error.message, reset)}</div>`;
}

async function drawView() {
  loading?.abort();
  const { signal } = (loading = new AbortController());
  const [view, version] = [currentView(), state?.version ?? ''];
  let content, failed = false;
  try {
    if (!state) throw lost;
    content = await view.draw({ state, get: (route, extra) => request(to(`/api/${route}`, extra), signal) });
  } catch (error) {
    [content, failed] = [failure(error), true];
  } finally {
    if (!signal.aborted) loading = undefined;
  }
  if (signal.aborted) return;
  const focused = main.contains(document.activeElement);
  if (shown.path !== location.pathname) {
    render('', main); // or what was folded open in one call would be open in the next
    scrollTo(0, 0);
  }
  render(content, main);
  if (focused && !main.contains(document.activeElement)) main.focus({ preventScroll: true });
  shown = { path: location.pathname, version, at: Date.now(), failed };
  document.title = `${main.querySelector('h1')?.textContent ?? view.name} · hmeter`;
  main.ariaBusy = 'false';
  drawControls();
}

async function navigate() {
  main.ariaBusy = 'true';
  takeToken();
  if (!state || lost) await askState();
  drawControls();
  await drawView();
}

/** Someone who is selecting text should not have it change under them. */
const selecting = () => getSelection()?.isCollapsed === false && main.contains(getSelection()?.anchorNode ?? null);

async function poll() {
  try {
    if (document.hidden) return;
    await askState();
    drawControls();
    const due = state?.version !== shown.version || Date.now() - shown.at > refreshMS;
    if (due && !lost && !loading && !selecting() && (shown.failed || !currentView().fixed)) await drawView();
  } finally {
    setTimeout(poll, pollMS);
  }
}

followTheme();
followLinks();
followKeys();
addEventListener('theme', drawControls);
addEventListener('popstate', navigate);
await navigate();
setTimeout(poll, pollMS);
