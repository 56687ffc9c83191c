// Calls each route of the fake API through the official SDK, which checks every
// response against its schema. It prints what each call gave, or its error.
// Usage: node routes.mjs URL
import { Mistral } from "@mistralai/mistralai";

const client = new Mistral({ apiKey: "key", serverURL: process.argv[2] });
const { agents, audio, beta, chat, embeddings, files, fim, ocr } = client;
const model = "m";
const inputs = "Hello";
const messages = [{ role: "user", content: inputs }];
const file = { fileName: "été.pdf", content: new TextEncoder().encode("a file") };
const tools = [{ type: "function", function: { name: "weather", parameters: {} } }];
let agentId, conversationId, fileId;

async function join(stream, textOf) {
  let text = "";
  for await (const { data } of await stream) {
    if (data.isUnknown) throw new Error(`unknown event ${JSON.stringify(data.raw)}`);
    text += textOf(data) ?? "";
  }
  return text;
}
const choice = (response) => response.choices[0].message.content;
const delta = (chunk) => chunk.choices[0].delta.content;
const output = (response) => response.outputs[0].content;
const content = (event) => event.content;
const invocation = (call) => (call?.name ? `${call.name}(${call.arguments})` : "");

const calls = {
  async file() {
    const uploaded = await files.upload({ file, purpose: "ocr" });
    fileId = uploaded.id;
    return `${uploaded.filename} ${uploaded.purpose} ${uploaded.sizeBytes}`;
  },
  async agent() {
    const agent = await beta.agents.create({ model, name: 'The "clerk"' });
    agentId = agent.id;
    return `${agent.name} ${agent.model}`;
  },
  async conversation() {
    const response = await beta.conversations.start({ agentId, inputs });
    conversationId = response.conversationId;
    return output(response);
  },
  conversationStream: () => join(beta.conversations.startStream({ model, inputs }), content),
  append: () => beta.conversations.append({ conversationId, conversationAppendRequest: { inputs } }).then(output),
  restart: () => beta.conversations.restart({ conversationId, conversationRestartRequest: { inputs, fromEntryId: "1" } }).then(output),
  chat: () => chat.complete({ model, messages }).then(choice),
  chatStream: () => join(chat.stream({ model, messages }), delta),
  chatTool: async () => invocation((await chat.complete({ model, messages, tools })).choices[0].message.toolCalls[0].function),
  chatToolStream: () => join(chat.stream({ model, messages, tools }), (chunk) => invocation(chunk.choices[0].delta.toolCalls?.[0].function)),
  conversationTool: async () => invocation((await beta.conversations.start({ model, inputs, tools })).outputs[0]),
  conversationToolStream: () => join(beta.conversations.startStream({ model, inputs, tools }), invocation),
  fim: () => fim.complete({ model, prompt: inputs }).then(choice),
  agentChat: () => agents.complete({ agentId, messages }).then(choice),
  embeddings: async () => (await embeddings.create({ model, inputs })).data[0].embedding.join(),
  ocr: async () => (await ocr.process({ model, document: { type: "file", fileId } })).pages[0].markdown,
  transcription: async () => (await audio.transcriptions.complete({ model, file })).text,
  transcriptionStream: () => join(audio.transcriptions.stream({ model, file }), (event) => (event.usage ? "" : event.text)),
  speech: async () => atob((await audio.speech.complete({ model, input: inputs })).audioData),
};

const results = {};
for (const [name, call] of Object.entries(calls)) {
  results[name] = await call().catch((error) => `error: ${error.message}`);
}
console.log(JSON.stringify(results));
