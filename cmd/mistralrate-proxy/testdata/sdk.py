"""Makes calls through the client that docs/sdks.md sets up, and prints the answers and errors as JSON.

Usage: python sdk.py DOCS URL sync|gather|timeout N
"""
import asyncio
import json
import re
import sys

docs, url, scenario, n = sys.argv[1:]
with open(docs, encoding="utf-8") as page:
    snippet = re.search(r"```python\n(.*?)```", page.read(), re.DOTALL)[1]
names = {"key": "test"}
exec(snippet.replace("http://127.0.0.1:8787", url), names)
client = names["client"]
messages = [{"role": "user", "content": "Hello"}]


def outcome(call):
    try:
        return str(call())
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def chat(model, **options):
    return client.chat.complete(model=model, messages=messages, **options).choices[0].message.content


def sync():
    return [
        outcome(lambda: chat("m", http_headers={"Mistralrate-Tenant": "customer-17"})),
        outcome(lambda: "".join(e.data.choices[0].delta.content or "" for e in client.chat.stream(model="m", messages=messages))),
        outcome(lambda: len(client.embeddings.create(model="e", inputs=["Hello"]).data[0].embedding)),
        outcome(lambda: chat("spent")),
    ]


def gather():
    async def run():
        calls = (client.chat.complete_async(model="m", messages=messages) for _ in range(int(n)))
        return await asyncio.gather(*calls, return_exceptions=True)

    return [repr(a) if isinstance(a, Exception) else a.choices[0].message.content for a in asyncio.run(run())]


def timeout():
    return [outcome(lambda: chat(model, timeout_ms=int(n))) for model in ("m", "hanging")]


print(json.dumps({"sync": sync, "gather": gather, "timeout": timeout}[scenario]()))
