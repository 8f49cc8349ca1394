"""Opens a connection, and then takes commands: a socket option to set, "send" or "read"."""
import socket as k, ssl, sys

s = ssl.create_default_context().wrap_socket(k.create_connection((sys.argv[1], 443)), server_hostname=sys.argv[1])
print("ok", flush=True)
for line in sys.stdin:
    name, *value = line.split()
    try:
        if name == "send":
            s.sendall(b"POST /v1/messages HTTP/1.1\r\n")
        elif name == "read":
            s.settimeout(40)
            while k.socket.recv(s, 4096):  # below TLS, which takes a reset for an end
                pass
            print("ended as if all were well", flush=True)
            continue
        else:
            s.setsockopt(k.SOL_SOCKET if name.startswith("SO_") else k.IPPROTO_TCP, getattr(k, name), int(value[0]))
        print("ok", flush=True)
    except OSError as error:
        print("noticed" if error.errno else "still waiting", error, flush=True)
