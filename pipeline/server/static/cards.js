// What the page shows. All text goes in as text nodes: nothing here parses HTML.

const BASES = {
  registered: "registered here",
  checked: "checked here against its checkpoint",
  pinned: "pinned by its id",
  signed: "signed by a registrar that you trust",
  unchecked: "unchecked: you have only its provider's word for which model it is",
};
const SHARED_HOME = "Prover and evaluator share a home, so this receipt shows no independence.";

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function describeModel({ model_id, basis }) {
  return `${model_id.slice(0, 12)}, ${BASES[basis] ?? basis}`;
}

function facts(rows) {
  const cells = rows.flatMap(([name, value]) => [element("dt", "", name), element("dd", "text", value)]);
  return element("dl", "", ...cells);
}

function distinct(byBlock) {
  return [...new Set(Object.values(byBlock))].join(", ");
}

class Card {
  constructor(className, state) {
    this.state = element("p", "state", state);
    this.root = element("article", `card ${className}`, this.state);
  }

  end(className, state, ...details) {
    this.state.className = `state ${className}`;
    this.state.textContent = state;
    this.root.append(...details);
  }

  fail(error) {
    this.end("bad", error.problem?.code === "rejected" ? "✗ Rejected" : "✗ No result", element("p", "error", error.message));
  }
}

export class AnswerCard extends Card {
  constructor() {
    super("answer", "Waiting for the prover…");
    this.text = element("p", "text");
    this.blocks = element("ol", "blocks");
    this.blocks.setAttribute("aria-live", "off");
    this.root.prepend(this.text, this.blocks);
  }

  showBlocks(blocks) {
    this.blocks.replaceChildren(
      ...blocks.map(([name, state]) => {
        const cell = element("li", state, name);
        cell.ariaLabel = cell.title = `block ${name}: ${state}`;
        return cell;
      }),
    );
    const done = blocks.filter(([, state]) => state !== "pending").length;
    this.state.textContent = done ? `Checked ${done} of ${blocks.length} blocks…` : "Waiting for the prover…";
  }

  accept(verification, usage, finish, actions) {
    const reused = usage.prompt_tokens_details.cached_tokens;
    const counts = `${usage.prompt_tokens} of prompt${reused ? ` (${reused} reused)` : ""}, ${usage.completion_tokens} new`;
    const rows = [
      ["Rests on", `the word of evaluator ${verification.evaluators.join(", ")}`],
      ["Proved by", verification.provers.join(", ")],
      ["Model", describeModel(verification)],
      ["Tokens", counts + (finish === "length" ? ", which was the limit" : "")],
    ];
    const buttons = Object.entries(actions).map(([name, onclick]) => Object.assign(element("button", "", name), { onclick }));
    this.end("good", "✓ Verified", facts(rows), element("p", "note", verification.shared_home ? SHARED_HOME : ""), ...buttons);
  }
}

export class AuditCard extends Card {
  constructor(name) {
    super("audit", "Auditing…");
    this.root.prepend(element("p", "quiet", `Audit of ${name}`));
  }

  accept(attested) {
    const { generated } = attested;
    const rows = [
      ["Job", attested.job],
      ["Model", `${attested.model} (${describeModel(attested)})`],
      ["Rests on", `the word of ${distinct(attested.rests_on)}`],
      ["Proved by", distinct(attested.provers)],
      generated ? ["Prompt", generated.prompt] : ["Input", attested.input_digest],
      generated ? ["Answer", generated.text] : ["Output", attested.output_digest],
    ];
    if (generated) rows.push(["Decoding", describeDecoding(generated)]);
    if (attested.untrusted.length) rows.push(["Not trusted", attested.untrusted.join(", ")]);
    this.end("good", "✓ Accepted", facts(rows), ...attested.notes.map((note) => element("p", "note", `Note: ${note}.`)));
  }
}

// The options that steered the text, and why it ended.
function describeDecoding(generated) {
  const neutral = { temperature: 0, top_k: 0, top_p: 1, min_p: 0, repetition_penalty: 1, presence_penalty: 0, frequency_penalty: 0 };
  const options = Object.keys(neutral).filter((name) => generated[name] !== neutral[name]);
  return [
    generated.temperature ? "sampled" : "greedy",
    ...options.map((name) => `${name} ${generated[name]}`),
    ...generated.stop.map((text) => `stop ${JSON.stringify(text)}`),
    `ended by ${generated.ended_by}`,
  ].join(", ");
}
