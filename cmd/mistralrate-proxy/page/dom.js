// Building and updating nodes.

const byId = (id) => document.getElementById(id);

// fill appends children as nodes or as text, so nothing that a caller sent is ever parsed as markup.
// It skips a child that is false or empty.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    node.setAttribute(name, value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// patch makes the node that is shown look like the one that is wanted.
// It changes only what differs, so the user's selection survives.
function patch(shown, wanted) {
  if (shown.isEqualNode(wanted)) return;
  if (shown.nodeName !== wanted.nodeName) {
    shown.replaceWith(wanted);
    return;
  }
  if (shown.nodeType === Node.TEXT_NODE) {
    shown.data = wanted.data;
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    shown.setAttribute(name, value);
  }
  patchChildren(shown, [...wanted.childNodes]);
}

function patchChildren(parent, wanted) {
  const shown = [...parent.childNodes];
  for (const [i, node] of wanted.entries()) {
    if (i < shown.length) patch(shown[i], node);
    else parent.append(node);
  }
  for (const extra of shown.slice(wanted.length)) {
    extra.remove();
  }
}

function setText(node, text) {
  patchChildren(node, [document.createTextNode(text)]);
}

function shareLeft(limit) {
  if (limit.limit <= 0) return 0;
  return Math.min(1, Math.max(0, limit.remaining / limit.limit));
}

// bar is filled to share, and coloured by how much of limit is left.
function bar(label, share, limit) {
  let tone = "good";
  if (shareLeft(limit) <= 0.2) tone = "low";
  if (shareLeft(limit) <= 0.05) tone = "bad";
  return html("div", { class: `bar ${tone}`, role: "meter", "aria-label": label, "aria-valuenow": Math.round(100 * share) },
    html("div", { style: `width: ${100 * share}%` }));
}
