// Light and dark: the system's choice, until the user makes one.

import { recall, remember } from './storage.js';

const systemDark = matchMedia('(prefers-color-scheme: dark)');

export const isDark = () => (recall('theme') ?? (systemDark.matches ? 'dark' : 'light')) === 'dark';

function apply() {
  document.documentElement.dataset.theme = isDark() ? 'dark' : 'light';
  dispatchEvent(new Event('theme'));
}

export function toggleTheme() {
  remember('theme', isDark() ? 'light' : 'dark');
  apply();
}

export function followTheme() {
  systemDark.addEventListener('change', apply);
  apply();
}

/**
 * The colour that a variable of the style sheet has now, in a form for a canvas.
 * @param {string} name
 */
export function colour(name) {
  const probe = document.body.appendChild(document.createElement('i'));
  probe.style.color = `var(--${name})`;
  const value = getComputedStyle(probe).color;
  probe.remove();
  return value;
}
