// Sends a burst through the official SDK, half as chats and half as streams,
// and prints how often each answer came. Usage: node burst.mjs URL CALLS
import { Mistral } from "@mistralai/mistralai";

const [serverURL, calls] = process.argv.slice(2);
const client = new Mistral({ apiKey: "test", serverURL });
const request = { model: "mistral-small-latest", messages: [{ role: "user", content: "Hello" }] };

async function chat() {
  const response = await client.chat.complete(request);
  return `chat: ${response.choices[0].message.content}`;
}

async function stream() {
  let text = "stream: ";
  for await (const event of await client.chat.stream(request)) {
    text += event.data.choices[0].delta.content;
  }
  return text;
}

const counts = {};
for (const answer of await Promise.all(Array.from({ length: Number(calls) }, (_, i) => (i % 2 ? chat() : stream())))) {
  counts[answer] = (counts[answer] ?? 0) + 1;
}
console.log(JSON.stringify(counts));
