// A CONNECT proxy on loopback, which prints its URL. It also answers a plain
// request with a model call of its own, as a gateway does.
import http from "node:http";
import net from "node:net";

const server = http.createServer(async (_, res) => {
  const body = JSON.stringify({ model: "claude-sonnet-4-5", stream: true });
  res.end(await (await fetch("https://api.anthropic.com/v1/messages", { method: "POST", body })).text());
});
server.on("connect", (req, client) => {
  const [host, port] = req.url.split(":");
  const upstream = net.connect(port, host, () => {
    client.write("HTTP/1.1 200 Connection established\r\n\r\n");
    client.pipe(upstream).pipe(client);
  });
  client.on("error", () => upstream.destroy());
  upstream.on("error", () => client.destroy());
});
server.listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}`));
