// Fetches the page's content again and again, while the page can be seen.
"use strict";

const PAUSE_MS = 1000;
const PATIENCE_MS = 5000;

const live = document.getElementById("live");
const trouble = document.getElementById("trouble");
// Without any user and password in the page's address, which fetch would refuse.
const source = new URL("page/live", location.origin + location.pathname);
let shown = "";
let shownAt = new Date();

function show(html) {
  // The gateway has escaped all text, and the page's policy would run no script in it anyway.
  const offsets = [...live.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  live.innerHTML = shown = html;
  live.querySelectorAll(".scroll").forEach((box, index) => (box.scrollLeft = offsets[index] ?? 0));
}

async function refresh() {
  let problem = "";
  try {
    const response = await fetch(source, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const html = await response.text();
    if (response.ok) {
      if (html !== shown) show(html);
      shownAt = new Date();
    } else {
      problem = `The gateway answers with the status ${response.status}.`;
    }
  } catch {
    problem = "The gateway is unreachable.";
  }
  const message = problem && `${problem} This is how things stood at ${shownAt.toLocaleTimeString()}.`;
  if (trouble.textContent !== message) trouble.textContent = message;
  trouble.hidden = !problem;
  live.classList.toggle("stale", Boolean(problem));
}

async function turn() {
  if (!document.hidden) await refresh();
  setTimeout(turn, PAUSE_MS);
}

setTimeout(turn, PAUSE_MS);
