// Finding a relay, and the page's address, which names the open one. That makes Back and shared links work.
const LEAST_DIGITS = 4;
let opener = null;

// The rules of find_relay in estimator/files/values.py: a whole nickname, or else the start of a fingerprint in any form.
function relaysNamed(asked) {
  const name = asked.trim().toLowerCase();
  const digits = asked.replace(/[\s:]/g, "").toUpperCase().replace(/^\$+/, "").split(/[~=]/)[0];
  const named = name ? everyone.filter((i) => lowerNames[i] === name) : [];
  return named.length || digits.length < LEAST_DIGITS ? named : everyone.filter((i) => data.fingerprints[i].startsWith(digits));
}

function addressed() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

function goTo(fragment) {
  if (fragment !== addressed()) history.pushState(null, "", fragment ? `#${fragment}` : location.href.split("#")[0]);
  followAddress();
}

// The relay's section moves all that is below it, so the reader's place is noted as it will be once that has closed.
function chooseRelay(i) {
  const section = byId("relay");
  if (!section.contains(document.activeElement)) {
    const isBelow = !section.hidden && section.getBoundingClientRect().bottom <= innerHeight;
    const gap = parseFloat(getComputedStyle(section.parentNode).rowGap);
    opener = { node: document.activeElement, top: scrollY - (isBelow ? section.offsetHeight + gap : 0) };
  }
  goTo(data.fingerprints[i]);
}

// Where the clipboard is closed to the page, the link is left selected.
async function copyLink(button, i) {
  const link = `${location.href.split("#")[0]}#${data.fingerprints[i]}`;
  const field = byId("link") ?? element("input", [], { id: "link", readOnly: true, ariaLabel: "Link to this relay", value: link });
  button.parentNode.append(field);
  try {
    await navigator.clipboard.writeText(link);
    button.textContent = "Copied";
  } catch {
    field.select();
    button.textContent = document.execCommand("copy") ? "Copied" : "Copy this link";
  }
}

function closeRelay() {
  if (byId("relay").hidden) return;
  byId("relay").hidden = true;
  const isThere = opener?.node.isConnected && opener.node !== document.body;
  (isThere ? opener.node : byId("search")).focus({ preventScroll: true });
  scrollTo(0, opener?.top ?? 0);
  opener = null;
}

function followAddress() {
  const asked = addressed();
  const found = relaysNamed(asked);
  if (found.length === 1) {
    const copy = element("button", "Copy link", { id: "copy", onclick: () => copyLink(copy, found[0]) });
    showRelay(found[0], [copy, element("button", "Close", { id: "close", onclick: () => goTo("") })]);
    byId("relay").scrollIntoView();
    byId("relay-title").focus({ preventScroll: true });
    return;
  }
  closeRelay();
  if (!asked) return;
  byId("search").value = asked;
  arrange();
  byId("search").focus();
}

history.scrollRestoration = "manual";
addEventListener("hashchange", followAddress);
addEventListener("load", followAddress);
addEventListener("keydown", (event) => event.key === "Escape" && !byId("relay").hidden && goTo(""));
