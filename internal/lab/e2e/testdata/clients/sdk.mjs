// Makes one streamed call with the official SDK that the argument names, and no retry.
const messages = [{ role: "user", content: "Say hello." }];
if (process.argv[2] === "anthropic") {
  const { default: Anthropic } = await import("@anthropic-ai/sdk");
  const stream = new Anthropic({ maxRetries: 0 }).messages.stream({ model: "claude-sonnet-4-5", max_tokens: 64, messages });
  console.log(await stream.finalText());
} else {
  const { default: OpenAI } = await import("openai");
  const stream = new OpenAI({ maxRetries: 0 }).responses.stream({ model: "gpt-5", input: messages });
  for await (const event of stream) process.stdout.write(event.delta ?? "");
}
