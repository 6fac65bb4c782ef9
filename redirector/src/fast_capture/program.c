// The fast capture: a tc program on the way into the capture device.
//
// It takes each packet of a known flow, and writes its headers and literals to the ring of that flow's worker. It never
// reads a placeholder, and nothing after it sees the packet, so no placeholder is copied. Other packets go on to the
// redirector's packet socket.
//
// The redirector says where the placeholders lie. That is only a hint: its ledger decides what is sent, and it drops a
// packet whose literals were passed over.
//
// A second program, a filter on the flow's own socket, thins out the client's ACKs.
//
// maps.rs has the same layouts. After a change, run `make ebpf`.

#include <linux/pkt_cls.h>

#include "bpf.h"

enum {
    MAX_WORKERS = 8,
    MAX_FLOWS = 262144,
    MAX_RANGES = 64,
    HEADER_BYTES = 128,
    // A record has room for no literals, for a reply's head, or for a part of a long run.
    SHORT_LITERAL_BYTES = 512,
    LONG_LITERAL_BYTES = 32768,
    MAX_PIECES = 256,
    // A flow with this much in flight keeps its node busy while a packet waits.
    BULK_FLIGHT_BYTES = 262144,
    // A packet may wait for these fractions of its flow's round trip.
    PATIENCE_DIVISOR = 10,
    BULK_PATIENCE_DIVISOR = 3,
    LOSSY_PATIENCE_MS = 1,
    MAX_PATIENCE_MS = 4,
    // A flight of this many segments is little more than TCP's first, and spreading it would delay the news of a loss.
    UNPACED_SEGMENTS = 16,
    // Under this round trip a flight is too short for a timer to spread it.
    NEAR_ROUND_TRIP_US = 1000,
    // Such a window holds two bursts. A pause between them would lengthen each round trip, and so cost goodput.
    NARROW_WINDOW_BYTES = 131072,
};

enum {
    MAX_THINNED_FLOWS = 65536,
    RECENT_PACKETS = 16,
    // A node sends this much at once, and on a lossy path less. These two follow engine/pacing.rs.
    BURST_BYTES = 65536,
    LOSSY_PARTS = 1000,
    // A client acknowledges at least every second segment.
    SEGMENTS_PER_ACK = 2,
    // An ACK for less than this fraction of the flight can wait for the next.
    SMALL_ACK_DIVISOR = 8,
};

enum {
    ETHERNET_BYTES = 14,
    IPV6_BYTES = 40,
    JUMBO_OPTION_BYTES = 8,
    HOP_BY_HOP = 0,
    TCP = 6,
    TCP_BYTES = 20,
    TIMESTAMPS_BYTES = 12,
    // Two no-operations, and the kind and length of the timestamps' option.
    TIMESTAMPS_START = 0x0101080A,
    FLAG_ACK = 0x10,
};

struct flow {
    __u32 worker;
    __u32 count;
    // The sequence numbers of placeholders, in the stream's order.
    struct {
        __u32 start;
        __u32 len;
    } ranges[MAX_RANGES];
};

// One piece of a packet: literals, and the placeholders that follow them. The literals come after the record.
struct record {
    __u64 cookie;
    // When the socket wants the packet to leave, on the monotonic clock. It is 0 if that is now.
    __u64 departure_ns;
    // In bytes a second.
    __u64 pacing_rate;
    __u32 packet_len;
    __u32 skip;
    __u32 len;
    __u32 literal_len;
    __u32 mss;
    __u16 patience_ms;
    // Half of the client's window, or 0 if that is more than a burst.
    __u16 max_burst_bytes;
    __u8 headers[HEADER_BYTES];
};

// What the ACK filter knows of a flow.
struct thinning {
    // The sequence numbers of its latest packets, and how many there have been.
    struct {
        __u32 start;
        __u32 len;
    } packets[RECENT_PACKETS];
    __u32 count;
    // The number of the last ACK that was dropped.
    __u32 dropped_ack;
    // When the first one was dropped that no ACK has made good yet, or 0.
    __u64 dropping_since_ns;
};

struct ring {
    NUMBER(type, BPF_MAP_TYPE_RINGBUF);
    NUMBER(max_entries, 65536);
};

struct {
    NUMBER(type, BPF_MAP_TYPE_HASH);
    NUMBER(map_flags, BPF_F_NO_PREALLOC);
    NUMBER(max_entries, MAX_FLOWS);
    __u64 *key;
    struct flow *value;
} flows SECTION(".maps");

struct {
    NUMBER(type, BPF_MAP_TYPE_LRU_HASH);
    NUMBER(max_entries, MAX_THINNED_FLOWS);
    __u64 *key;
    struct thinning *value;
} thinnings SECTION(".maps");

struct {
    NUMBER(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
    NUMBER(max_entries, MAX_WORKERS);
    __u32 *key;
    struct ring *values[];
} rings SECTION(".maps");

// Within how many milliseconds each worker will look at its ring by itself. The program sets it to 0
// when it wakes the worker, so that it does so only once.
struct {
    NUMBER(type, BPF_MAP_TYPE_ARRAY);
    NUMBER(max_entries, MAX_WORKERS);
    __u32 *key;
    __u32 *value;
} periods SECTION(".maps");

// How many packets have found each ring full.
struct {
    NUMBER(type, BPF_MAP_TYPE_ARRAY);
    NUMBER(max_entries, MAX_WORKERS);
    __u32 *key;
    __u64 *value;
} drops SECTION(".maps");

// The loader finds these fields in the running kernel.
struct sock {
    unsigned long sk_pacing_rate;
} __attribute__((preserve_access_index));

struct tcp_sock {
    // It is eight times the smoothed round trip.
    __u32 srtt_us;
    __u32 snd_una;
    __u32 snd_nxt;
    __u32 snd_wnd;
    __u32 mss_cache;
    // These count segments.
    __u32 sacked_out;
    __u32 lost_out;
    __u32 retrans_out;
    __u32 total_retrans;
    __u32 data_segs_out;
} __attribute__((preserve_access_index));

static void *(*const map_lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const map_update)(void *map, const void *key, const void *value,
                                __u64 flags) = (void *)BPF_FUNC_map_update_elem;
static __u64 (*const now_ns)(void) = (void *)BPF_FUNC_ktime_get_ns;
static long (*const load_bytes)(const struct __sk_buff *skb, __u32 offset, void *to,
                                __u32 len) = (void *)BPF_FUNC_skb_load_bytes;
static __u64 (*const socket_cookie)(struct __sk_buff *skb) = (void *)BPF_FUNC_get_socket_cookie;
static struct tcp_sock *(*const to_tcp_sock)(void *socket) = (void *)BPF_FUNC_skc_to_tcp_sock;
static void *(*const ring_reserve)(void *ring, __u64 size,
                                   __u64 flags) = (void *)BPF_FUNC_ringbuf_reserve;
static void (*const ring_submit)(void *record, __u64 flags) = (void *)BPF_FUNC_ringbuf_submit;
static void (*const ring_discard)(void *record, __u64 flags) = (void *)BPF_FUNC_ringbuf_discard;
static long (*const repeat)(__u32 times, void *step, void *state,
                            __u64 flags) = (void *)BPF_FUNC_loop;

// A packet on its way into a ring.
struct packet {
    struct __sk_buff *skb;
    const struct flow *flow;
    void *ring;
    // The record of the next piece.
    struct record record;
    __u32 seq;
    __u32 payload_at;
    // The first of the flow's ranges that may reach past the next piece's start.
    __u32 range;
    __u32 is_done;
};

// Returns whether it has copied `len` bytes, which must be from 1 to `room`.
INLINE int load_at_most(const struct __sk_buff *skb, __u32 offset, void *to, __u64 len,
                        __u64 room) {
    // Linux 6.1 learns nothing from a test for 0, so the bounds are those of the last byte's index.
    __u64 last = len - 1;
    // The compiler would otherwise test one value and pass another.
    OPAQUE(last);
    if (last >= room) {
        return 0;
    }
    OPAQUE(last);
    return load_bytes(skb, offset, to, last + 1) == 0;
}

// Passes over a range that ends before the next piece. It returns 1 at the first that does not.
static long pass_range(__u32 step, struct packet *packet) {
    __u64 index = packet->range;
    (void)step;
    if (index >= MAX_RANGES || index >= packet->flow->count) {
        return 1;
    }
    __u32 end = packet->flow->ranges[index].start + packet->flow->ranges[index].len;
    if ((__s32)(end - packet->seq - packet->record.skip) > 0) {
        return 1;
    }
    packet->range += 1;
    return 0;
}

// Sets the lengths of the piece that begins at the record's `skip`.
INLINE void measure_piece(struct packet *packet) {
    struct record *record = &packet->record;
    __u32 left = record->packet_len - record->skip;
    __u32 literal_len = left;
    __u32 len = left;
    repeat(MAX_RANGES, pass_range, packet, 0);
    __u64 index = packet->range;
    if (index < MAX_RANGES && index < packet->flow->count) {
        __s32 start = (__s32)(packet->flow->ranges[index].start - packet->seq - record->skip);
        __u32 end = (__u32)start + packet->flow->ranges[index].len;
        literal_len = start < 0 ? 0 : (__u32)start < left ? (__u32)start : left;
        len = end < left ? end : left;
    }
    if (literal_len > LONG_LITERAL_BYTES) {
        // A long run is cut between segments.
        __u32 rest = record->mss < LONG_LITERAL_BYTES ? LONG_LITERAL_BYTES % record->mss : 0;
        literal_len = LONG_LITERAL_BYTES - rest;
        len = literal_len;
    }
    record->literal_len = literal_len;
    record->len = len;
}

// Returns whether the ring had room. `room` must be a constant.
INLINE int write_record(struct packet *packet, __u64 room) {
    struct record *record = ring_reserve(packet->ring, sizeof *record + room, 0);
    if (!record) {
        return 0;
    }
    *record = packet->record;
    __u32 literals_at = packet->payload_at + packet->record.skip;
    if (room > 0 &&
        !load_at_most(packet->skb, literals_at, record + 1, packet->record.literal_len, room)) {
        ring_discard(record, BPF_RB_NO_WAKEUP);
        return 0;
    }
    packet->record.skip += packet->record.len;
    packet->is_done = packet->record.skip >= packet->record.packet_len;
    ring_submit(record, BPF_RB_NO_WAKEUP);
    return 1;
}

// It returns 1 after the last piece, or when the ring is full.
static long write_piece(__u32 step, struct packet *packet) {
    (void)step;
    measure_piece(packet);
    __u32 literal_len = packet->record.literal_len;
    int has_room = literal_len == 0                     ? write_record(packet, 0)
                   : literal_len <= SHORT_LITERAL_BYTES ? write_record(packet, SHORT_LITERAL_BYTES)
                                                        : write_record(packet, LONG_LITERAL_BYTES);
    return !has_room || packet->is_done;
}

// Returns whether the packet is TCP directly over IP, with at most a jumbo option between the two.
INLINE int read_headers(struct packet *packet) {
    struct __sk_buff *skb = packet->skb;
    __u8 *ip = packet->record.headers;
    __u64 len = skb->len - ETHERNET_BYTES;
    __u64 shown = len < HEADER_BYTES ? len : HEADER_BYTES;
    if (!load_at_most(skb, ETHERNET_BYTES, ip, shown, HEADER_BYTES)) {
        return 0;
    }
    __u32 tcp_at = (ip[0] & 0xF) * 4U;
    __u8 protocol = ip[9];
    if (ip[0] >> 4 == 6) {
        int is_jumbo = ip[6] == HOP_BY_HOP && ip[IPV6_BYTES + 1] == 0;
        tcp_at = is_jumbo ? IPV6_BYTES + JUMBO_OPTION_BYTES : IPV6_BYTES;
        protocol = is_jumbo ? ip[IPV6_BYTES] : ip[6];
    }
    struct {
        __u32 ports, seq, ack;
        __u8 length_in_words;
    } tcp;
    if (protocol != TCP || load_bytes(skb, ETHERNET_BYTES + tcp_at, &tcp, sizeof tcp) != 0) {
        return 0;
    }
    packet->seq = __builtin_bswap32(tcp.seq);
    packet->payload_at = ETHERNET_BYTES + tcp_at + (tcp.length_in_words >> 4) * 4U;
    packet->record.packet_len = skb->len - packet->payload_at;
    packet->record.mss = skb->gso_size ? skb->gso_size : packet->record.packet_len;
    return packet->payload_at <= skb->len;
}

// Whether the packet is in the midst of a long and fast transfer.
INLINE int is_bulk(const struct packet *packet, const struct tcp_sock *socket) {
    __u32 end = packet->seq + packet->record.packet_len;
    __u64 last = packet->flow->count - 1;
    OPAQUE(last);
    if (last >= MAX_RANGES || end - socket->snd_una < BULK_FLIGHT_BYTES) {
        return 0;
    }
    return (__s32)(packet->flow->ranges[last].start + packet->flow->ranges[last].len - end) > 0;
}

INLINE int has_losses(const struct tcp_sock *socket) {
    return (socket->sacked_out | socket->lost_out | socket->retrans_out) != 0 ||
           socket->total_retrans > socket->data_segs_out / LOSSY_PARTS;
}

// How long the packet may wait for others, so that one wake-up and one write to the tunnel carry many.
INLINE __u16 patience_ms(const struct packet *packet, const struct tcp_sock *socket) {
    __u32 round_trip_ms = socket->srtt_us / (8 * 1000);
    __u32 patience = round_trip_ms / PATIENCE_DIVISOR;
    if (is_bulk(packet, socket)) {
        patience = round_trip_ms / BULK_PATIENCE_DIVISOR;
    }
    // Where losses set the window, each millisecond of the round trip costs goodput.
    __u32 most = has_losses(socket) ? LOSSY_PATIENCE_MS : MAX_PATIENCE_MS;
    return (__u16)(patience < most ? patience : most);
}

INLINE __u64 pacing_rate(const struct packet *packet, const struct tcp_sock *socket) {
    __u32 flight = socket->snd_nxt - socket->snd_una + packet->record.packet_len;
    int is_short = flight <= UNPACED_SEGMENTS * socket->mss_cache;
    int is_near = socket->srtt_us / 8 < NEAR_ROUND_TRIP_US;
    // One loss shows that some queue on the way is shorter still.
    int is_narrow = socket->snd_wnd <= NARROW_WINDOW_BYTES && socket->total_retrans == 0;
    if (is_short || ((is_near || is_narrow) && !has_losses(socket))) {
        return ~0ULL;
    }
    return ((const struct sock *)socket)->sk_pacing_rate;
}

INLINE __u16 max_burst_bytes(const struct tcp_sock *socket) {
    __u32 half = socket->snd_wnd / 2;
    return half < BURST_BYTES ? (__u16)half : 0;
}

// Only a record can wake the worker, so this writes an empty one that it passes over. If there is no room even for
// that, the worker is busy with those that fill the ring.
INLINE void wake(void *ring, __u32 *period) {
    void *empty = ring_reserve(ring, 0, 0);
    if (empty) {
        *period = 0;
        ring_discard(empty, BPF_RB_FORCE_WAKEUP);
    }
}

INLINE void note_for_thinning(const struct packet *packet) {
    struct thinning *thinning = map_lookup(&thinnings, &packet->record.cookie);
    if (thinning && packet->record.packet_len > 0) {
        __u32 slot = thinning->count++ % RECENT_PACKETS;
        thinning->packets[slot].start = packet->seq;
        thinning->packets[slot].len = packet->record.packet_len;
    }
}

SECTION("classifier")
int capture(struct __sk_buff *skb) {
    __u64 cookie = socket_cookie(skb);
    const struct flow *flow = map_lookup(&flows, &cookie);
    struct bpf_sock *any_socket = skb->sk;
    if (!flow || !any_socket) {
        return TC_ACT_OK;
    }
    __u32 worker = flow->worker;
    struct tcp_sock *socket = to_tcp_sock(any_socket);
    void *ring = map_lookup(&rings, &worker);
    __u32 *period = map_lookup(&periods, &worker);
    __u64 *dropped = map_lookup(&drops, &worker);
    struct packet packet = {.skb = skb, .flow = flow, .ring = ring};
    if (!socket || !ring || !period || !dropped || !read_headers(&packet)) {
        return TC_ACT_OK;
    }

    packet.record.cookie = cookie;
    packet.record.departure_ns = skb->tstamp > now_ns() ? skb->tstamp : 0;
    packet.record.pacing_rate = pacing_rate(&packet, socket);
    packet.record.patience_ms = patience_ms(&packet, socket);
    packet.record.max_burst_bytes = max_burst_bytes(socket);
    note_for_thinning(&packet);
    repeat(MAX_PIECES, write_piece, &packet, 0);
    if (!packet.is_done) {
        __sync_fetch_and_add(dropped, 1);
    }
    // The worker sets its period and then looks at the ring, so either it sees the pieces or this sees the period.
    if (packet.record.patience_ms < *(volatile __u32 *)period) {
        wake(ring, period);
    }
    return TC_ACT_STOLEN;
}

// Returns whether the segment says nothing but how far the client has come, and if so sets `ack`.
INLINE int read_plain_ack(const struct __sk_buff *skb, __u32 *ack) {
    struct {
        __u32 ports, seq, ack;
        __u16 length_and_flags, window;
        __u32 checksum_and_urgent, first_option;
    } tcp;
    __u32 len = skb->len;
    int is_plain = 0;
    if (len == TCP_BYTES) {
        is_plain = load_bytes(skb, 0, &tcp, TCP_BYTES) == 0;
    } else if (len == TCP_BYTES + TIMESTAMPS_BYTES) {
        is_plain = load_bytes(skb, 0, &tcp, sizeof tcp) == 0 &&
                   __builtin_bswap32(tcp.first_option) == TIMESTAMPS_START;
    }
    if (!is_plain) {
        return 0;
    }
    *ack = __builtin_bswap32(tcp.ack);
    // The top four bits are the header's length in words.
    return __builtin_bswap16(tcp.length_and_flags) == (len / 4 << 12 | FLAG_ACK);
}

// Whether so much of the same packet comes after `ack` that it must draw another one.
INLINE int is_within_packet(const struct thinning *thinning, __u32 ack, __u32 mss) {
    for (int slot = 0; slot < RECENT_PACKETS; slot++) {
        __u32 offset = ack - thinning->packets[slot].start;
        __u32 len = thinning->packets[slot].len;
        if (offset > 0 && offset < len && len - offset >= SEGMENTS_PER_ACK * mss) {
            return 1;
        }
    }
    return 0;
}

// Whether a later ACK will soon make this one good. A repeated one may tell of a loss.
INLINE int can_wait(const struct thinning *thinning, const struct tcp_sock *socket, __u32 ack) {
    __u32 mss = socket->mss_cache;
    __u32 flight = socket->snd_nxt - socket->snd_una;
    __u32 advance = ack - socket->snd_una;
    if (advance == 0 || advance >= flight || ack == thinning->dropped_ack || has_losses(socket) ||
        flight - advance < SEGMENTS_PER_ACK * mss) {
        return 0;
    }
    // The node pauses after a full burst.
    if (advance + SEGMENTS_PER_ACK * mss > BURST_BYTES) {
        return 0;
    }
    __u64 patience_ns = (__u64)socket->srtt_us * 1000 / 8 / PATIENCE_DIVISOR;
    __u64 since_ns = thinning->dropping_since_ns;
    int is_patient = since_ns == 0 || now_ns() - since_ns <= patience_ns;
    return advance < flight / SMALL_ACK_DIVISOR ||
           (is_patient && is_within_packet(thinning, ack, mss));
}

// TCP answers each ACK with a packet, so the ACKs for the parts of a packet would cut the next one into as many, for good.
// This passes only the last ACK of a burst, as a card that merges segments would send. Whatever may tell of loss or
// congestion passes too.
SECTION("socket")
int thin_acks(struct __sk_buff *skb) {
    const int keep = (int)skb->len;
    __u64 cookie = socket_cookie(skb);
    struct thinning *thinning = map_lookup(&thinnings, &cookie);
    struct bpf_sock *any_socket = skb->sk;
    if (!thinning) {
        const struct thinning empty = {0};
        map_update(&thinnings, &cookie, &empty, BPF_NOEXIST);
        return keep;
    }
    const struct tcp_sock *socket = any_socket ? to_tcp_sock(any_socket) : 0;
    __u32 ack;
    if (!socket || !map_lookup(&flows, &cookie) || !read_plain_ack(skb, &ack) ||
        !can_wait(thinning, socket, ack)) {
        thinning->dropping_since_ns = 0;
        return keep;
    }
    thinning->dropped_ack = ack;
    if (thinning->dropping_since_ns == 0) {
        thinning->dropping_since_ns = now_ns();
    }
    return 0;
}
