// Shortcuts. Each stands for a control that Tab also reaches.

/** @param {KeyboardEvent} event */
function press(event) {
  const typing = event.target instanceof Element && event.target.matches('input, select');
  if (typing || event.ctrlKey || event.metaKey || event.altKey) return;
  const control = document.querySelector(`[aria-keyshortcuts="${CSS.escape(event.key)}"]`);
  if (control instanceof HTMLElement) {
    event.preventDefault();
    control.focus();
    if (control instanceof HTMLInputElement) control.select();
    else control.click();
  }
}

export const followKeys = () => addEventListener('keydown', press);
