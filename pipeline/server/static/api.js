// The server's API. The key lives only in this module, until the page is closed.

let key = "";

export function useKey(given) {
  key = given;
}

export class Refusal extends Error {
  constructor(problem) {
    super(problem.message);
    this.problem = problem;
  }
}

export async function call(path, options = {}) {
  const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { ...options, headers });
  if (!response.ok) {
    const body = await response.json().catch(() => ({}));
    throw new Refusal(body.error ?? { message: `the server answered ${response.status}` });
  }
  return response;
}

// Yields { blocks } and { chunk }. It returns only after the whole of an accepted answer.
export async function* stream(path, request, signal) {
  const options = { include_usage: true, include_progress: true };
  const body = JSON.stringify({ ...request, stream: true, stream_options: options });
  const response = await call(path, { method: "POST", headers: { "Content-Type": "application/json" }, body, signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", read; !(read = await reader.read()).done; ) {
    const events = (rest + read.value).split("\n\n");
    rest = events.pop();
    for (const event of events) {
      if (event === "data: [DONE]") return;
      if (event.startsWith(": blocks ")) yield { blocks: JSON.parse(event.slice(": blocks ".length)) };
      if (event.startsWith("data: ")) {
        const chunk = JSON.parse(event.slice("data: ".length));
        if (chunk.error) throw new Refusal(chunk.error);
        yield { chunk };
      }
    }
  }
  throw new Error("the connection ended before the answer did");
}
