// The page's controls.

import { call, stream, useKey } from "./api.js";
import { AnswerCard, AuditCard, describeModel, element } from "./cards.js";

const $ = (id) => document.getElementById(id);
const main = document.querySelector("main");

let models = [];
let history = []; // the turns whose answers were accepted
let running = null; // aborts the answer under way, which cancels its job

const chosen = () => models[$("model").selectedIndex];

async function loadModels() {
  try {
    models = (await (await call("v1/models")).json()).data;
    $("problem").textContent = models.length ? "" : "This home has no model that writes text. Add one with gkr-hnd register.";
    $("unlock").hidden = true;
    $("model").replaceChildren(...models.map((model) => new Option(model.id)));
    $("model").selectedIndex = Math.max(0, models.findIndex((model) => model.chat));
    startOver();
    $("message").focus();
  } catch (error) {
    const locked = error.problem?.code === "invalid_api_key";
    $("problem").textContent = !locked ? error.message : $("key").value && "That is not the key.";
    $("unlock").hidden = !locked;
    $("key").focus();
  }
}

function startOver() {
  const model = chosen();
  running?.abort();
  history = [];
  $("log").replaceChildren();
  $("send").disabled = !model;
  if (!model) return;
  const plain = model.chat ? "" : " It has no chat template, so it continues your text.";
  $("about").textContent = `Model ${describeModel(model)}.${plain}`;
}

// Keeps the newest text in view, unless the reader has scrolled away from it.
function following(change) {
  const atEnd = main.scrollHeight - main.scrollTop - main.clientHeight < 40;
  change();
  if (atEnd) main.scrollTop = main.scrollHeight;
}

function show(...elements) {
  $("log").append(...elements);
  main.scrollTop = main.scrollHeight;
}

function setRunning(controller) {
  if (document.activeElement === $(controller ? "send" : "stop")) $("message").focus();
  running = controller;
  $("send").hidden = Boolean(controller);
  $("stop").hidden = !controller;
}

async function ask(model, text) {
  const card = new AnswerCard();
  const messages = [...history, { role: "user", content: text }];
  const request = { model: model.id, max_tokens: $("tokens").valueAsNumber || null, ...(model.chat ? { messages } : { prompt: text }) };
  const path = model.chat ? "v1/chat/completions" : "v1/completions";
  show(element("p", "question text", text), card.root);
  setRunning(new AbortController());
  try {
    let verification, usage, finish;
    for await (const { blocks, chunk } of stream(path, request, running.signal)) {
      const choice = chunk?.choices[0];
      const piece = choice?.delta?.content ?? choice?.text;
      following(() => (blocks ? card.showBlocks(blocks) : piece && card.text.append(piece)));
      verification ??= chunk?.verification;
      usage ??= chunk?.usage;
      finish ??= choice?.finish_reason;
    }
    history = [...messages, { role: "assistant", content: card.text.textContent }];
    following(() => card.accept(verification, usage, finish, receiptActions(verification.job)));
  } catch (error) {
    following(() => (error.name === "AbortError" ? card.end("", "Stopped, so there is no receipt") : card.fail(error)));
  } finally {
    setRunning(null);
  }
}

function receiptActions(job) {
  const name = `${job.slice(0, 12)}.receipt`;
  const receipt = async () => (await call(`v1/receipts/${job}`)).blob();
  return { "Download receipt": () => download(name, receipt()), "Audit it": () => audit(name, receipt()) };
}

// Through a blob, since a plain link cannot carry the key.
async function download(name, receipt) {
  try {
    const href = URL.createObjectURL(await receipt);
    Object.assign(element("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    show(element("p", "error", `Cannot download ${name}: ${error.message}`));
  }
}

async function audit(name, receipt) {
  const card = new AuditCard(name);
  show(card.root);
  try {
    const headers = { "Content-Type": "application/octet-stream" };
    const { attestation } = await (await call("v1/audit", { method: "POST", headers, body: await receipt })).json();
    following(() => card.accept(attestation));
  } catch (error) {
    following(() => card.fail(error));
  }
}

async function auditFiles(files) {
  for (const file of [...files]) await audit(file.name, file);
}

$("ask").onsubmit = (event) => {
  event.preventDefault();
  const text = $("message").value;
  if (running || !chosen() || !text.trim()) return;
  $("message").value = "";
  ask(chosen(), text);
};
$("message").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  $("ask").requestSubmit();
};
$("unlock").onsubmit = (event) => {
  event.preventDefault();
  useKey($("key").value.trim());
  loadModels();
};
$("stop").onclick = () => running?.abort();
$("model").onchange = $("clear").onclick = startOver;
$("choose").onclick = () => $("file").click();
$("file").onchange = () => {
  auditFiles($("file").files);
  $("file").value = ""; // so that the same file can be chosen again
};
document.onkeydown = (event) => {
  if (event.key === "Escape") running?.abort();
};
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.toggle("dropping", event.type === "dragover");
  if (event.type === "drop") auditFiles(event.dataTransfer.files);
};

loadModels();
