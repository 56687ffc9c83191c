// Makes the same calls through each SDK, set up as docs/sdks.md says, and prints
// the answers and errors. A call's key is its SDK's name.
// Usage: node sdks.mjs URL ROUNDS KIND:MODEL...
import { createMistral } from "@ai-sdk/mistral";
import { ChatMistralAI, MistralAIEmbeddings } from "@langchain/mistralai";
import { Mistral } from "@mistralai/mistralai";
import { embed, generateText, streamText } from "ai";
import OpenAI from "openai";

const [serverURL, rounds, ...calls] = process.argv.slice(2);
const baseURL = `${serverURL}/v1`;
const messages = [{ role: "user", content: "Hello" }];

// Shortens the 300 s for which Node's fetch waits in silence.
if (process.env.HEADERS_TIMEOUT_MS) {
  new Headers(); // loads the dispatcher
  const dispatcher = Symbol.for("undici.globalDispatcher.1");
  globalThis[dispatcher] = new globalThis[dispatcher].constructor({ headersTimeout: Number(process.env.HEADERS_TIMEOUT_MS) });
}

async function join(stream, textOf) {
  let text = "";
  for await (const part of await stream) text += textOf(part);
  return text;
}

const sdks = {
  official(apiKey) {
    const client = new Mistral({ apiKey, serverURL, timeoutMs: 3_600_000 });
    return {
      chat: async (model) => (await client.chat.complete({ model, messages })).choices[0].message.content,
      stream: (model) => join(client.chat.stream({ model, messages }), (event) => event.data.choices[0].delta.content),
      embed: async (model) => (await client.embeddings.create({ model, inputs: "Hello" })).data[0].embedding.length,
    };
  },
  vercel(apiKey) {
    const mistral = createMistral({ apiKey, baseURL });
    return {
      chat: async (model) => (await generateText({ model: mistral(model), messages, maxRetries: 0 })).text,
      stream: (model) => join(streamText({ model: mistral(model), messages, maxRetries: 0 }).textStream, (text) => text),
      embed: async (model) => (await embed({ model: mistral.embedding(model), value: "Hello", maxRetries: 0 })).embedding.length,
    };
  },
  langchain(apiKey) {
    const beforeRequestHooks = [(request) => new Request(request, { signal: AbortSignal.timeout(3_600_000) })];
    const options = { apiKey, serverURL, maxRetries: 0, beforeRequestHooks };
    return {
      chat: async (model) => (await new ChatMistralAI({ ...options, model }).invoke("Hello")).content,
      stream: (model) => join(new ChatMistralAI({ ...options, model }).stream("Hello"), (chunk) => chunk.content),
      embed: async (model) => (await new MistralAIEmbeddings({ ...options, model }).embedQuery("Hello")).length,
    };
  },
  openai(apiKey) {
    const client = new OpenAI({ apiKey, baseURL, maxRetries: 0, timeout: 3_600_000 });
    return {
      chat: async (model) => (await client.chat.completions.create({ model, messages })).choices[0].message.content,
      stream: (model) => join(client.chat.completions.create({ model, messages, stream: true }), (chunk) => chunk.choices[0].delta.content),
      embed: async (model) => (await client.embeddings.create({ model, input: "Hello", encoding_format: "float" })).data[0].embedding.length,
    };
  },
};

const results = {};
await Promise.all(Object.entries(sdks).flatMap(([name, connect]) => {
  const client = connect(name);
  results[name] = Object.fromEntries(calls.map((call) => [call, []]));
  return Array(Number(rounds)).fill(calls).flat().map(async (call) => {
    const [kind, model] = call.split(":");
    results[name][call].push(await client[kind](model).then(String, (error) => `error: ${error.message}`));
  });
}));
console.log(JSON.stringify(results));
