// Calls the URL on each line of stdin, and prints "ok" or "error" and the cause.
import process from "node:process";
import { createInterface } from "node:readline";

const body = JSON.stringify({ model: "claude-sonnet-4-5", stream: true });
for await (const url of createInterface({ input: process.stdin })) {
  try {
    const text = await (await fetch(url, { method: "POST", body })).text();
    console.log(text.includes("pong") ? "ok" : `error ${text}`);
  } catch (error) {
    console.log("error", String(error.cause ?? error));
  }
}
