"""Makes a call on each kind of TCP socket, and prints the addresses that it shows."""
import select, socket as k, ssl, sys

MPTCP, FASTOPEN_CONNECT = 262, 30
REQUEST = b'POST /v1/messages HTTP/1.1\r\nHost: api.anthropic.com\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s' % (
    len(sys.argv[3]), sys.argv[3].encode())
context = ssl.create_default_context()


def call(family, host, kind):
    s = k.socket(family, k.SOCK_STREAM, MPTCP if kind == "mptcp" else 0)
    inbound, outbound = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = context.wrap_bio(inbound, outbound, server_hostname="api.anthropic.com")
    try:
        tls.do_handshake()
    except ssl.SSLWantReadError:
        pass
    if kind == "bound":
        s.bind((("::ffff:" if host.startswith("::ffff:") else "") + ("192.0.2.77" if "." in host else "2001:db8:2::77"), 0))
    if kind == "fast-open-connect":
        s.setsockopt(k.IPPROTO_TCP, FASTOPEN_CONNECT, 1)
    s.setblocking(kind != "non-blocking")
    if kind == "fast-open-send":
        s.sendto(outbound.read(), k.MSG_FASTOPEN, (host, 443))
    else:
        s.connect_ex((host, 443))
    early = s.getsockname()[0]
    select.select([], [s], [], 40)
    s.settimeout(40)

    def run(step):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                s.sendall(outbound.read())
                inbound.write(s.recv(65536) or sys.exit("closed"))

    run(tls.do_handshake)
    print(host, kind, "peer", *s.getpeername()[:2], "own", early, s.getsockname()[0])
    tls.write(REQUEST)
    answer = b""
    while b"message_stop" not in answer:
        answer += run(tls.read) or sys.exit("cut short")


for family, host in (k.AF_INET, sys.argv[1]), (k.AF_INET6, sys.argv[2]), (k.AF_INET6, "::ffff:" + sys.argv[1]):
    for kind in "plain", "non-blocking", "mptcp", "fast-open-connect", "fast-open-send", "bound":
        call(family, host, kind)
