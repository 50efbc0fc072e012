// Keeps the live page up to date in place. It asks the server for the sections that have changed, and patches only the
// nodes that differ, so that the selection and the scroll position stay.
"use strict";

const POLL_MS = 1000;
const RETRY_MS = 5000; // after the run, in case a receiver is started again on this port
const STALE_MS = 5000; // with no answer, after which the state is no longer vouched for
const PATIENCE_MS = 20000; // the last update of a run has every picture in it, and they take a while to draw

let revision = document.documentElement.dataset.revision;
let hasEnded = false;
let lastAnswer = new Date();
let ownState = null; // the receiver's words, while ours stand in their place

function keyOf(node) {
  return node.dataset?.key;
}

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(node, true);
}

// Make the children of `parent` like those of `model`. A row or figure is known by its key, and others by their order.
function patchChildren(parent, model) {
  const unmatched = [...parent.childNodes];
  let previous = null;
  for (const wanted of [...model.childNodes]) {
    const at = unmatched.findIndex((node) => node.nodeName === wanted.nodeName && keyOf(node) === keyOf(wanted));
    if (at < 0) {
      parent.insertBefore(wanted, previous ? previous.nextSibling : parent.firstChild);
      previous = wanted;
    } else {
      previous = unmatched.splice(at, 1)[0];
      patch(previous, wanted);
    }
  }
  for (const node of unmatched) {
    const isHeld = keyOf(node) !== undefined && isSelected(node); // a row that is being copied outlives its turn
    if (!isHeld) node.remove();
  }
}

function patch(node, wanted) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
  } else if (node.nodeName === "IMG") {
    node.dataset.wanted = wanted.getAttribute("src");
  } else {
    if (node.className !== wanted.className) node.className = wanted.className;
    patchChildren(node, wanted);
  }
}

// Fetch the newer pictures that are in view. The old one stays until the new one has come whole.
function refreshPictures() {
  for (const image of document.querySelectorAll("img[data-wanted]")) {
    const address = image.dataset.wanted;
    const box = image.getBoundingClientRect();
    const isInView = !document.hidden && box.bottom > 0 && box.top < innerHeight;
    if (address === image.getAttribute("src") || image.dataset.loading) continue;
    if (address.startsWith("data:")) {
      image.src = address;
    } else if (isInView) {
      const probe = new Image();
      image.dataset.loading = "yes";
      probe.onload = probe.onerror = (event) => {
        delete image.dataset.loading;
        if (event.type === "load") image.src = address;
        if (image.dataset.wanted !== address) refreshPictures();
      };
      probe.src = address;
    }
  }
}

function apply(update) {
  for (const [name, html] of Object.entries(update.sections)) {
    const template = document.createElement("template");
    template.innerHTML = html;
    const section = document.getElementById(name);
    if (update.is_new) section.replaceChildren(); // another run's keys mean nothing in this one
    patchChildren(section, template.content);
  }
  if (ownState && update.sections.state === undefined) patchChildren(document.getElementById("state"), ownState);
  ownState = null;
  document.title = update.title;
  revision = update.revision;
  hasEnded = update.ended;
  lastAnswer = new Date();
  refreshPictures();
}

// A request may hang, and a hidden tab's timers are slowed. So the state is judged by the page's age alone.
function checkAge() {
  if (hasEnded || new Date() - lastAnswer < STALE_MS) return;
  ownState ??= document.getElementById("state").cloneNode(true);
  const state = document.querySelector("#state p");
  const time = lastAnswer.toISOString().slice(11, 19);
  const words = `The receiver has not answered since ${time} UTC. This is what it showed then.`;
  if (state.textContent !== words) state.textContent = words;
  state.className = "unwell";
}

async function poll() {
  let delay = POLL_MS;
  checkAge();
  try {
    const response = await fetch(`update?since=${revision}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    apply(await response.json());
  } catch {
    delay = RETRY_MS;
  }
  setTimeout(poll, hasEnded ? RETRY_MS : delay);
}

setTimeout(poll, POLL_MS);
setInterval(checkAge, POLL_MS);
document.addEventListener("visibilitychange", checkAge);
