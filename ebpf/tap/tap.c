//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0

// One program serves every probe. Its attach cookie names the process and says
// what the probed instruction is, so it needs neither PIDs nor kernel structs.

#include <linux/bpf.h>
#include <linux/types.h>

#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define RING_SIZE (8 << 20)
// Plaintext leaves this much of the ring free, so that a loss can be reported.
#define RING_SPARE (1 << 20)
#define MAX_CONNS 16384

// Waking the reader costs the tapped process more than copying an event does. So
// an answer wakes it only once in a nap, or when this many bytes are waiting. It
// looks again by itself when the nap is over.
enum pace { PACE_NAP_NS = 10 * 1000 * 1000, PACE_BACKLOG = 256 << 10 };

// The low half of a cookie is an op and its flags; the high half is the process.
enum op {
	OP_SSL_CALL = 1,
	OP_SSL_RETURN,
	OP_SSL_FREE,
	OP_GO_READ,
	OP_GO_RETURN,
	OP_GO_WRITE,
	OP_GO_CLOSE,
	OP_MASK = 0xf,

	OP_WRITES = 0x10,
	OP_COUNT_IN_4TH = 0x20, // the argument that points at the count of bytes
	OP_COUNT_IN_5TH = 0x40,
	OP_RANDOM_APART = 0x80, // the client random is behind a pointer in the SSL
};

enum kind { KIND_CLIENT, KIND_SERVER, KIND_LOST, KIND_END };

// What a connection was recognised as. Tokens from TOKEN_FIRST up name the
// connections that the daemon expects.
enum token {
	TOKEN_STRANGER, // none that the daemon has named
	TOKEN_OPAQUE,   // could be any: its socket is out of reach
	TOKEN_EXCLUDED,
	TOKEN_FIRST,
};

enum state { WAITING, READING, IGNORED };

struct key {
	__u64 process;
	__u64 word; // an address, or a mark: 8 bytes of a client random, or ports
};

// A stream is one life of an address as a connection.
struct stream {
	__u64 addr;
	__u64 born;
};

struct conn {
	__u64 born;
	__u64 ports;     // Go only
	__u64 offset[2]; // bytes reported so far, by kind
	__u32 token;
	__u32 state;
};

struct call {
	__u64 conn;
	__u64 buf; // with on_stack, the distance from the top of the goroutine's stack
	__u64 count_at;
	__u64 offset; // the connection's, when the call began
	__u32 op;
	__u32 on_stack;
};

// An event is followed by len bytes of plaintext.
struct event {
	struct stream stream;
	__u64 time;
	__u64 offset;
	__u32 process;
	__u32 token;
	__u32 len;
	__u32 kind;
};

#define TABLE(name, map_type, entries, key_type, value_type) \
	struct {                                             \
		__uint(type, map_type);                      \
		__uint(max_entries, entries);                \
		__type(key, key_type);                       \
		__type(value, value_type);                   \
	} name SEC(".maps")

// The daemon writes these.
TABLE(marks, BPF_MAP_TYPE_HASH, MAX_CONNS, struct key, __u32);
TABLE(joined, BPF_MAP_TYPE_HASH, 1024, __u64, __u8);
TABLE(dropped, BPF_MAP_TYPE_LRU_HASH, 4096, struct stream, __u8);

// The probes write these, and the daemon sweeps them when a process is gone.
TABLE(conns, BPF_MAP_TYPE_HASH, MAX_CONNS, struct key, struct conn);
TABLE(calls, BPF_MAP_TYPE_HASH, MAX_CONNS, struct key, struct call);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_SIZE);
} events SEC(".maps");

__u64 woken_at;

// These put the types into the object, for bpf2go.
const struct event *event_type __attribute__((unused));
const enum op *op_type __attribute__((unused));
const enum kind *kind_type __attribute__((unused));
const enum token *token_type __attribute__((unused));
const enum pace *pace_type __attribute__((unused));

#if defined(__TARGET_ARCH_x86)
struct pt_regs {
	__u64 r15, r14, r13, r12, bp, bx, r11, r10, r9, r8, ax, cx, dx, si, di;
	__u64 orig_ax, ip, cs, flags, sp;
};
#define C_ARG1 di
#define C_ARG2 si
#define C_ARG4 cx
#define C_ARG5 r8
#define GO_ARG1 ax
#define GO_ARG2 bx
#define GO_ARG3 cx
#define GOROUTINE r14
#define RESULT ax
#elif defined(__TARGET_ARCH_arm64)
struct pt_regs {
	__u64 x[31], sp;
};
#define C_ARG1 x[0]
#define C_ARG2 x[1]
#define C_ARG4 x[3]
#define C_ARG5 x[4]
#define GO_ARG1 x[0]
#define GO_ARG2 x[1]
#define GO_ARG3 x[2]
#define GOROUTINE x[28]
#define RESULT x[0]
#endif

// peek reads a word of the process, or 0.
static __always_inline __u64 peek(__u64 addr)
{
	__u64 word = 0;
	bpf_probe_read_user(&word, sizeof(word), (void *)addr);
	return word;
}

static __always_inline __u32 token_of(__u64 process, __u64 mark)
{
	struct key key = {process, mark};
	__u32 *token = bpf_map_lookup_elem(&marks, &key);
	return token ? *token : TOKEN_STRANGER;
}

// scan looks for a marked client random in the words at addr. It and the other
// global functions are verified once, not once for each call.
#define SCAN_WORDS 16
__noinline int scan(__u64 process, __u64 addr)
{
	__u64 words[SCAN_WORDS];
	if (bpf_probe_read_user(words, sizeof(words), (void *)addr))
		return TOKEN_STRANGER;
	for (int i = 0; i < SCAN_WORDS; i++) {
		__u32 token = words[i] ? token_of(process, words[i]) : TOKEN_STRANGER;
		if (token)
			return token;
	}
	return TOKEN_STRANGER;
}

// ssl_token recognises an SSL by the random of the hello that it sent. Where
// that lies differs by version, so it is searched for.
__noinline int ssl_token(__u64 process, __u64 ssl, __u32 op)
{
	const __u64 step = SCAN_WORDS * 8;
	int token = TOKEN_STRANGER;
	if (!(op & OP_RANDOM_APART)) {
		for (int i = 0; i < 8 && !token; i++)
			token = scan(process, ssl + i * step);
		return token;
	}
	for (int i = 0; i < 64 && !token; i++)
		token = scan(process, peek(ssl + i / 2 * 8) + i % 2 * step);
	return token;
}

// Offsets in net.netFD and net.TCPAddr. What is read there is checked, so
// another layout makes a connection opaque and no worse.
#define FD_SOTYPE 64
#define FD_NET 80
#define FD_LADDR 104
#define FD_RADDR 120
#define ADDR_PORT 24

// go_ports returns the mark of a *tls.Conn, as portsMark makes it, or 0. It
// sees through a few wrappers that start with the net.Conn that they wrap.
__noinline __u64 go_ports(__u64 conn)
{
	for (int depth = 0; depth < 4; depth++) {
		conn = peek(conn + 8);
		__u64 fd = peek(conn);
		if (peek(fd + FD_SOTYPE) != 1 || (peek(peek(fd + FD_NET)) & 0xffffff) != ('t' | 'c' << 8 | 'p' << 16))
			continue;
		__u64 remote = peek(fd + FD_RADDR);
		__u64 from = peek(peek(fd + FD_LADDR) + ADDR_PORT), to = peek(remote + ADDR_PORT);
		__u32 tail;
		if (!from || !to || (from | to) >> 16 ||
		    bpf_probe_read_user(&tail, 4, (void *)(peek(remote) + peek(remote + 8) - 4)))
			return 0;
		return from << 48 | to << 32 | tail;
	}
	return 0;
}

static __always_inline void describe(struct event *e, struct key *key, struct conn *c, __u32 kind)
{
	*e = (struct event){
		.stream = {key->word, c->born},
		.time = bpf_ktime_get_ns(),
		.process = key->process,
		.token = c->token,
		.kind = kind,
	};
}

// submit hands over a reserved event. The clock is read after the reservation, so
// the reader's look at the end of its nap cannot come too early to find it.
static __always_inline void submit(struct event *e)
{
	__u64 now = bpf_ktime_get_ns();
	if (e->kind == KIND_SERVER && now - woken_at < PACE_NAP_NS &&
	    bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) < PACE_BACKLOG) {
		bpf_ringbuf_submit(e, BPF_RB_NO_WAKEUP);
		return;
	}
	woken_at = now;
	bpf_ringbuf_submit(e, BPF_RB_FORCE_WAKEUP);
}

// stop ends the reading of a connection for good. What was reported before is
// therefore always an unbroken start of it.
static __always_inline void stop(struct key *key, struct conn *c, __u32 kind)
{
	if (c->state == READING) {
		struct event e;
		describe(&e, key, c, kind);
		bpf_ringbuf_output(&events, &e, sizeof(e), BPF_RB_FORCE_WAKEUP);
	}
	c->state = IGNORED;
}

static __always_inline void forget(struct key *key)
{
	struct conn *c = bpf_map_lookup_elem(&conns, key);
	if (c) {
		stop(key, c, KIND_END);
		bpf_map_delete_elem(&conns, key);
	}
}

static __always_inline int piece(struct key *key, struct conn *c, __u32 kind, __u64 buf, __u64 len, const __u32 room)
{
	struct event *e = bpf_ringbuf_reserve(&events, sizeof(*e) + room, 0);
	if (!e)
		return 0;
	if (len > room)
		len = room;
	describe(e, key, c, kind);
	if (bpf_probe_read_user(e + 1, len, (void *)buf)) {
		bpf_ringbuf_discard(e, 0);
		return 0;
	}
	e->len = len;
	e->offset = c->offset[kind];
	c->offset[kind] += len;
	submit(e);
	return len;
}

// copy reports the first bytes at buf, and returns how many. A reservation has
// a constant size, so there are a few to choose from.
__noinline int copy(__u64 process, __u64 addr, __u32 kind, __u64 buf, __u64 len)
{
	struct key key = {process, addr};
	struct conn *c = bpf_map_lookup_elem(&conns, &key);
	if (!c || bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) > RING_SIZE - RING_SPARE)
		return 0;
	kind &= 1;
	if (len <= 256)
		return piece(&key, c, kind, buf, len, 256);
	if (len <= 2 << 10)
		return piece(&key, c, kind, buf, len, 2 << 10);
	if (len < 128 << 10)
		return piece(&key, c, kind, buf, len, 16 << 10);
	return piece(&key, c, kind, buf, len, 128 << 10);
}

#define WORD(s) (s[0] | s[1] << 8 | s[2] << 16 | s[3] << 24)

static __always_inline int starts_request(__u64 buf)
{
	__u32 w = peek(buf);
	return w == WORD("POST") || w == WORD("GET ") || w == WORD("PUT ") || w == WORD("HEAD") ||
	       w == WORD("DELE") || w == WORD("PATC") || w == WORD("OPTI");
}

// carry takes len bytes that a connection has written or read.
__noinline int carry(__u64 process, __u64 addr, __u32 op, __u64 buf, __u64 len)
{
	struct key key = {process, addr};
	__u32 kind = op & OP_WRITES ? KIND_CLIENT : KIND_SERVER;
	int go = (op & OP_MASK) >= OP_GO_READ;
	__u64 ports = go ? go_ports(addr) : 0;

	struct conn *c = bpf_map_lookup_elem(&conns, &key);
	if (c && c->ports != ports) { // collected without a Close, and its address reused
		forget(&key);
		c = 0;
	}
	if (!c) {
		struct conn fresh = {.born = bpf_ktime_get_ns(), .ports = ports};
		if (go)
			fresh.token = ports ? token_of(process, ports) : TOKEN_OPAQUE;
		else
			fresh.token = ssl_token(process, addr, op);
		fresh.state = fresh.token >= TOKEN_FIRST ? READING : fresh.token == TOKEN_EXCLUDED ? IGNORED : WAITING;
		bpf_map_update_elem(&conns, &key, &fresh, BPF_NOEXIST);
		c = bpf_map_lookup_elem(&conns, &key);
		if (!c) {
			stop(&key, &fresh, KIND_LOST);
			return 0;
		}
	}
	if (c->state == WAITING && kind == KIND_CLIENT && bpf_map_lookup_elem(&joined, &process) && starts_request(buf))
		c->state = READING;
	if (c->state != READING)
		return 0;
	struct stream stream = {addr, c->born};
	if (bpf_map_lookup_elem(&dropped, &stream)) {
		c->state = IGNORED;
		return 0;
	}

	for (int i = 0; i < 128; i++) {
		__u32 n = copy(process, addr, kind, buf, len);
		if (n == len)
			return 0;
		if (!n)
			break;
		buf += n;
		len -= n;
	}
	stop(&key, c, KIND_LOST);
	return 0;
}

static __always_inline __u64 offset_of(struct conn *c, __u32 op)
{
	return !c ? 0 : op & OP_WRITES ? c->offset[KIND_CLIENT] : c->offset[KIND_SERVER];
}

// begin remembers a call's arguments until it returns.
static __always_inline void begin(struct key *frame, struct call *call)
{
	struct key key = {frame->process, call->conn};
	struct conn *c = bpf_map_lookup_elem(&conns, &key);
	call->offset = offset_of(c, call->op);
	if (bpf_map_update_elem(&calls, frame, call, BPF_ANY) && c && c->state == READING)
		stop(&key, c, KIND_LOST);
}

static __always_inline int take(struct key *frame, struct call *call)
{
	struct call *found = bpf_map_lookup_elem(&calls, frame);
	if (!found)
		return 0;
	*call = *found;
	bpf_map_delete_elem(&calls, frame);
	return 1;
}

SEC("uprobe")
int probe(struct pt_regs *regs)
{
	__u64 cookie = bpf_get_attach_cookie(regs);
	__u64 process = cookie >> 32;
	__u32 op = cookie;
	// Each register is read here, since the verifier refuses the pointer
	// arithmetic into which the compiler would fold reads in branches.
	volatile struct pt_regs *r = regs;
	__u64 sp = r->sp, g = r->GOROUTINE, result = r->RESULT;
	struct call call = {.op = op};
	// At a function's first instruction and at its RET the stack pointer is the
	// same, and no other call in progress has it.
	struct key key = {process, sp};

	switch (op & OP_MASK) {
	case OP_SSL_CALL: {
		__u64 fourth = r->C_ARG4, fifth = r->C_ARG5;
		call.conn = r->C_ARG1;
		call.buf = r->C_ARG2;
		call.count_at = op & OP_COUNT_IN_4TH ? fourth : op & OP_COUNT_IN_5TH ? fifth : 0;
		begin(&key, &call);
		break;
	}
	case OP_SSL_RETURN: {
		if (!take(&key, &call) || (int)result <= 0)
			break;
		key.word = call.conn;
		// If the offset has moved, this form called another, which reported.
		if (offset_of(bpf_map_lookup_elem(&conns, &key), call.op) != call.offset)
			break;
		__u64 len = call.count_at ? peek(call.count_at) : (__u32)result;
		if (len)
			carry(process, call.conn, call.op, call.buf, len);
		break;
	}
	case OP_SSL_FREE:
		key.word = r->C_ARG1;
		forget(&key);
		break;

	// A goroutine's stack moves, so its calls are known by the goroutine, which
	// starts with the bounds of that stack.
	case OP_GO_READ:
		key.word = g;
		call.conn = r->GO_ARG1;
		call.buf = r->GO_ARG2;
		if (call.buf >= sp && call.buf < peek(g + 8)) {
			call.on_stack = 1;
			call.buf = peek(g + 8) - call.buf;
		}
		begin(&key, &call);
		break;
	case OP_GO_RETURN:
		key.word = g;
		if (!take(&key, &call)) { // it was blocked here before the probes came
			call.conn = peek(sp + 8);
			call.buf = peek(sp + 16);
		}
		if ((__s64)result > 0)
			carry(process, call.conn, op, call.on_stack ? peek(g + 8) - call.buf : call.buf, result);
		break;
	// Write sends everything or breaks the connection. Reporting it at the
	// start keeps it ahead of the answer, which another goroutine reads.
	case OP_GO_WRITE: {
		__u64 conn = r->GO_ARG1, buf = r->GO_ARG2, len = r->GO_ARG3;
		if (len)
			carry(process, conn, op, buf, len);
		break;
	}
	case OP_GO_CLOSE:
		key.word = r->GO_ARG1;
		forget(&key);
		break;
	}
	return 0;
}
