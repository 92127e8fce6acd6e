// Finding a relay, and the page's address, which names the open one. That makes Back and shared links work.
const LEAST_DIGITS = 4;
let opener = null;

// The rules of estimator/parsing/relay_names.py: a whole nickname, or else the start of a fingerprint in any form.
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

function chooseRelay(i) {
  if (!byId("relay").contains(document.activeElement)) opener = { node: document.activeElement, top: scrollY };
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
