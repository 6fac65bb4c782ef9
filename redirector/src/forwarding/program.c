// The forwarding: programs on the server's interfaces, for the packets that
// come from the clients of lent connections.
//
// During a loan the client's ACKs go to the node that borrows, wrapped in
// VXLAN. The client's own bytes never do. The server's socket does not learn of
// the bytes that a node has sent, so from its first loan on, the numbers in all
// that reaches it are shifted back by that many.
//
// `forward` does all of this, at tc. `forward_early` takes the commonest case
// at XDP, where a packet has no skb yet.
//
// Neither is trusted with a byte. The redirector shifts what the socket sends,
// and the socket's filter, `admit`, drops what has not come this way.
//
// maps.rs has the same layouts. After a change, run `make ebpf`.

#include "bpf.h"

enum {
  MAX_CONNECTIONS = 262144,
  MAX_BORROWERS = 8192,
  NOTICE_RING_BYTES = 1 << 20,
  // A packet whose sequence number is further than this from the client's
  // latest is not taken for its.
  MAX_SEQ_DISTANCE = 1 << 22,
  // A packet's `tc_index` says that it has been shifted, or that it is the
  // socket's copy of one that was forwarded.
  SHIFTED = 0x5350,
  COPIED = 0x5351,
  // To tcx, this is "go on with the next program".
  NEXT = -1,
  DROP = 2,
};

enum {
  ETHERNET_BYTES = 14,
  ETHER_TYPE_IPV4 = 0x0800,
  ETHER_TYPE_IPV6 = 0x86DD,
  FOR_THIS_HOST = 0,
  IPV4_FRAGMENT_BITS = 0x3FFF,
  ICMP = 1,
  TCP = 6,
  ICMPV6 = 58,
  ICMP_BYTES = 8,
  ICMP_SUM_AT = 2,
  // The type and the code of the messages that say that a packet was too big.
  ICMP_TOO_BIG = 0x0304,
  ICMPV6_TOO_BIG = 0x0200,
  MAX_TCP_BYTES = 60,
  MAX_OPTIONS = 12,
  OPTION_END = 0,
  OPTION_NOP = 1,
  OPTION_SACK = 5,
  MAX_SACK_EDGES = 8,
  FLAG_FIN = 0x01,
  FLAG_SYN = 0x02,
  FLAG_RST = 0x04,
  FLAG_ACK = 0x10,
  // The outer source port varies in these bits, so that a node's card spreads
  // the connections over its queues.
  SOURCE_PORT_BITS = 0x3FFF,
};

struct ipv4 {
  __u8 version_and_words, traffic_class;
  __u16 len, id, fragment;
  __u8 hop_limit, protocol;
  __u16 sum;
  __u32 source, destination;
};

struct ipv6 {
  __u32 version_to_label;
  __u16 payload_len;
  __u8 protocol, hop_limit;
  __u32 source[4], destination[4];
};

struct tcp {
  __u16 source_port, destination_port;
  __u32 seq, ack;
  __u8 words, flags;
  __u16 window, sum, urgent;
};

// UDP, VXLAN, and the Ethernet header of the frame inside.
struct wrapping {
  __u16 source_port, destination_port, len, sum;
  __u16 vxlan[4];
  __u16 macs[6], ether_type;
};

// A connection, in the network's byte order. An IPv4 address is in its
// IPv4-mapped form.
struct key {
  __u32 client[4], server[4];
  __u16 client_port, server_port;
};

// What is done with a connection's packets. All numbers are as the client sees
// them, in this host's byte order.
struct forwarding {
  __u64 cookie;
  // How far the socket's numbers are behind.
  __u32 shift;
  __u32 client_seq;
  // Where the socket's own bytes end and the loan's begin, and where those end
  // that a node has been given.
  __u32 start;
  __u32 end;
  // The redirector is told when the client has come this far.
  __u32 notice_at;
  // The index of the node that borrows. It is outside the array while none
  // does.
  __u32 borrower;
  // The client's furthest ACK, and the window that came with it.
  __u32 acked;
  __u16 window;
  __u8 is_lent;
  // During a loan: the socket has yet to hear that its own bytes have arrived.
  // After one that was taken back: the socket has yet to send as far as the
  // node may have.
  __u8 is_behind;
  __u32 has_noticed;
  __u32 unused;
};

// The headers that lead to a node. Their lengths and sums are left to fill in.
struct borrower {
  __u32 interface;
  __u8 is_ipv6;
  // Whether XDP may hand that interface a frame from another.
  __u8 takes_xdp;
  __u8 ethernet[ETHERNET_BYTES];
  union {
    struct {
      struct ipv4 ip;
      struct wrapping wrapping;
    } v4;
    struct {
      struct ipv6 ip;
      struct wrapping wrapping;
    } v6;
  };
};

enum {
  IPV4_WRAPPING_BYTES = sizeof(struct ipv4) + sizeof(struct wrapping),
  IPV6_WRAPPING_BYTES = sizeof(struct ipv6) + sizeof(struct wrapping),
};

struct notice {
  __u64 cookie;
  struct key key;
  __u32 acked;
  __u16 window;
  __u16 is_reset;
  __u32 unused;
};

// What `peek` finds in a socket.
struct numbers {
  __u32 next_written;
  __u32 next_received;
  __u32 mss;
  // The interface at which its packets arrive, or 0 if that is not known.
  __u32 interface;
};

struct {
  NUMBER(type, BPF_MAP_TYPE_HASH);
  NUMBER(map_flags, BPF_F_NO_PREALLOC);
  NUMBER(max_entries, MAX_CONNECTIONS);
  struct key *key;
  struct forwarding *value;
} connections SECTION(".maps");

struct {
  NUMBER(type, BPF_MAP_TYPE_ARRAY);
  NUMBER(max_entries, MAX_BORROWERS);
  __u32 *key;
  struct borrower *value;
} borrowers SECTION(".maps");

struct {
  NUMBER(type, BPF_MAP_TYPE_RINGBUF);
  NUMBER(max_entries, NOTICE_RING_BYTES);
} notices SECTION(".maps");

// The loader finds these fields in the running kernel.
struct sock {
  int sk_rx_dst_ifindex;
} __attribute__((preserve_access_index));

struct tcp_options_received {
  __u16 mss_clamp;
} __attribute__((preserve_access_index));

struct tcp_sock {
  __u32 snd_nxt;
  __u32 write_seq;
  __u32 rcv_nxt;
  struct tcp_options_received rx_opt;
} __attribute__((preserve_access_index));

static void *(*const map_lookup)(void *map, const void *key) = (void *)
    BPF_FUNC_map_lookup_elem;
static long (*const map_delete)(void *map, const void *key) = (void *)
    BPF_FUNC_map_delete_elem;
static long (*const ring_output)(void *ring, void *record, __u64 size,
                                 __u64 flags) = (void *)BPF_FUNC_ringbuf_output;
static long (*const load_bytes)(const void *skb, __u32 offset, void *to,
                                __u32 len) = (void *)BPF_FUNC_skb_load_bytes;
static long (*const store_bytes)(void *skb, __u32 offset, const void *from,
                                 __u32 len, __u64 flags) = (void *)
    BPF_FUNC_skb_store_bytes;
static long (*const change_tail)(void *skb, __u32 len, __u64 flags) = (void *)
    BPF_FUNC_skb_change_tail;
static long (*const adjust_room)(void *skb, __s32 len, __u32 mode,
                                 __u64 flags) = (void *)
    BPF_FUNC_skb_adjust_room;
static long (*const mend_ip_sum)(void *skb, __u32 offset, __u64 from, __u64 to,
                                 __u64 size) = (void *)BPF_FUNC_l3_csum_replace;
static long (*const mend_sum)(void *skb, __u32 offset, __u64 from, __u64 to,
                              __u64 flags) = (void *)BPF_FUNC_l4_csum_replace;
static __s64 (*const sum_of_change)(void *from, __u32 from_len, void *to,
                                    __u32 to_len,
                                    __u32 seed) = (void *)BPF_FUNC_csum_diff;
static long (*const redirect)(__u32 interface,
                              __u64 flags) = (void *)BPF_FUNC_redirect;
static long (*const redirect_copy)(void *skb, __u32 interface, __u64 flags) =
    (void *)BPF_FUNC_clone_redirect;
static long (*const xdp_load_bytes)(void *frame, __u32 offset, void *to,
                                    __u32 len) = (void *)
    BPF_FUNC_xdp_load_bytes;
static long (*const xdp_store_bytes)(void *frame, __u32 offset, void *from,
                                     __u32 len) = (void *)
    BPF_FUNC_xdp_store_bytes;
static long (*const xdp_adjust_head)(void *frame, int len) = (void *)
    BPF_FUNC_xdp_adjust_head;
static struct bpf_sock *(*const find_socket)(
    void *skb, struct bpf_sock_tuple *tuple, __u32 len, __u64 network,
    __u64 flags) = (void *)BPF_FUNC_skc_lookup_tcp;
static long (*const release_socket)(void *socket) = (void *)BPF_FUNC_sk_release;
static struct tcp_sock *(*const to_tcp_sock)(void *socket) = (void *)
    BPF_FUNC_skc_to_tcp_sock;

#define SWAP16(value) __builtin_bswap16(value)
#define SWAP32(value) __builtin_bswap32(value)
#define AT(type, field) __builtin_offsetof(struct type, field)
#define IPV4_MAPPED SWAP32(0xFFFF)

enum hook { TC, XDP };

// A packet from a client, as far as it has been read.
struct packet {
  struct key key;
  struct tcp tcp;
  // Where the header behind IP's begins, and how long the packet is from there.
  __u32 inner_at;
  __u32 inner_len;
  __u16 ether_type;
  __u8 protocol;
};

INLINE int is_before(__u32 one, __u32 other) {
  return (__s32)(one - other) < 0;
}

INLINE int load(enum hook hook, void *context, __u32 offset, void *to,
                __u32 len) {
  return (hook == XDP ? xdp_load_bytes(context, offset, to, len)
                      : load_bytes(context, offset, to, len)) == 0;
}

// Reads the IP header at `at`, whose source it takes for the client. Returns
// false for a fragment.
INLINE int read_ip(enum hook hook, void *context, __u32 at,
                   struct packet *packet) {
  struct key *key = &packet->key;
  if (packet->ether_type == SWAP16(ETHER_TYPE_IPV4)) {
    struct ipv4 ip;
    if (!load(hook, context, at, &ip, sizeof ip) ||
        SWAP16(ip.fragment) & IPV4_FRAGMENT_BITS) {
      return 0;
    }
    __u32 header_len = (ip.version_and_words & 0xF) * 4U;
    *key = (struct key){.client = {0, 0, IPV4_MAPPED, ip.source},
                        .server = {0, 0, IPV4_MAPPED, ip.destination}};
    packet->protocol = ip.protocol;
    packet->inner_at = at + header_len;
    packet->inner_len = SWAP16(ip.len) - header_len;
    return 1;
  }
  struct ipv6 ip;
  if (packet->ether_type != SWAP16(ETHER_TYPE_IPV6) ||
      !load(hook, context, at, &ip, sizeof ip)) {
    return 0;
  }
  __builtin_memcpy(key->client, ip.source, sizeof ip.source);
  __builtin_memcpy(key->server, ip.destination, sizeof ip.destination);
  packet->protocol = ip.protocol;
  packet->inner_at = at + sizeof ip;
  packet->inner_len = SWAP16(ip.payload_len);
  return 1;
}

INLINE int read_frame(enum hook hook, void *context, struct packet *packet) {
  return load(hook, context, ETHERNET_BYTES - 2, &packet->ether_type, 2) &&
         read_ip(hook, context, ETHERNET_BYTES, packet);
}

// Reads the TCP header, and returns what is to be done for its connection, if
// anything.
INLINE struct forwarding *read_tcp(enum hook hook, void *context,
                                   struct packet *packet) {
  if (packet->protocol != TCP || !load(hook, context, packet->inner_at,
                                       &packet->tcp, sizeof packet->tcp)) {
    return 0;
  }
  packet->key.client_port = packet->tcp.source_port;
  packet->key.server_port = packet->tcp.destination_port;
  return map_lookup(&connections, &packet->key);
}

INLINE __u32 header_len(const struct tcp *tcp) {
  return (tcp->words >> 4) * 4U;
}

// Whether the packet says nothing that the server's socket needs to hear.
INLINE int is_bare(const struct packet *packet) {
  return packet->inner_len == header_len(&packet->tcp) &&
         !(packet->tcp.flags & FLAG_FIN);
}

// Whether the packet acknowledges what the client can have had. Whoever cannot
// see the connection must guess both numbers, as for TCP itself.
INLINE int is_loans_ack(const struct forwarding *forwarding,
                        const struct tcp *tcp) {
  __u32 distance = SWAP32(tcp->seq) - forwarding->client_seq + MAX_SEQ_DISTANCE;
  return forwarding->is_lent &&
         (tcp->flags & (FLAG_SYN | FLAG_RST | FLAG_ACK)) == FLAG_ACK &&
         distance < 2 * MAX_SEQ_DISTANCE &&
         !is_before(forwarding->end, SWAP32(tcp->ack));
}

INLINE void record(struct forwarding *forwarding, const struct tcp *tcp) {
  if (!is_before(SWAP32(tcp->ack), forwarding->acked)) {
    forwarding->acked = SWAP32(tcp->ack);
    forwarding->window = SWAP16(tcp->window);
  }
}

// Whether the redirector waits for this ACK. It always hears of the last, since
// it may have missed that while it replaced the entry.
INLINE int is_awaited(const struct forwarding *forwarding, __u32 ack) {
  return (!forwarding->has_noticed && !is_before(ack, forwarding->notice_at)) ||
         (ack == forwarding->end && forwarding->acked != ack);
}

// If the ring is full, the redirector finds out within a second.
INLINE void notify(const struct forwarding *forwarding,
                   const struct packet *packet) {
  struct notice notice = {.cookie = forwarding->cookie,
                          .key = packet->key,
                          .acked = forwarding->acked,
                          .window = forwarding->window,
                          .is_reset = (packet->tcp.flags & FLAG_RST) != 0};
  ring_output(&notices, &notice, sizeof notice, 0);
}

INLINE void complete(struct wrapping *wrapping, const struct packet *packet,
                     __u32 len) {
  wrapping->source_port |= packet->key.client_port & SWAP16(SOURCE_PORT_BITS);
  wrapping->len = SWAP16(sizeof *wrapping + len);
  wrapping->ether_type = packet->ether_type;
}

// Fills in the headers for an IP packet of `len` bytes.
INLINE void address(struct borrower *headers, const struct packet *packet,
                    __u32 len) {
  if (headers->is_ipv6) {
    complete(&headers->v6.wrapping, packet, len);
    headers->v6.ip.payload_len = headers->v6.wrapping.len;
    return;
  }
  complete(&headers->v4.wrapping, packet, len);
  headers->v4.ip.len = SWAP16(IPV4_WRAPPING_BYTES + len);
  // The template has the sum for a length of 0.
  __u32 sum = (__u16)~headers->v4.ip.sum + headers->v4.ip.len;
  headers->v4.ip.sum = (__u16) ~(sum + (sum >> 16));
}

INLINE int send_to_node(struct __sk_buff *skb, const struct borrower *borrower,
                        const struct packet *packet) {
  struct borrower headers = *borrower;
  address(&headers, packet, skb->len - ETHERNET_BYTES);
  __u32 room = headers.is_ipv6 ? IPV6_WRAPPING_BYTES : IPV4_WRAPPING_BYTES;
  __u64 flags = (headers.is_ipv6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6
                                 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4) |
                BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
                BPF_F_ADJ_ROOM_ENCAP_L2(ETHERNET_BYTES);
  if (adjust_room(skb, (__s32)room, BPF_ADJ_ROOM_MAC, flags) != 0 ||
      store_bytes(skb, 0, headers.ethernet, ETHERNET_BYTES + room, 0) != 0) {
    return DROP;
  }
  return (int)redirect(headers.interface, 0);
}

// Cuts off the client's bytes and its FIN, which are for the server's socket
// alone. Returns whether it could.
INLINE int make_bare(struct __sk_buff *skb, struct packet *packet) {
  __u32 words[MAX_TCP_BYTES / 4] = {0};
  struct tcp *tcp = (struct tcp *)words;
  __u64 len = header_len(&packet->tcp);
  OPAQUE(len);
  if (len < sizeof *tcp || len > MAX_TCP_BYTES ||
      load_bytes(skb, packet->inner_at, words, len) ||
      change_tail(skb, packet->inner_at + len, 0) != 0) {
    return 0;
  }
  tcp->flags &= ~FLAG_FIN;
  tcp->sum = 0;
  store_bytes(skb, packet->inner_at, tcp, sizeof *tcp, 0);

  if (packet->ether_type == SWAP16(ETHER_TYPE_IPV4)) {
    __u16 old = 0;
    __u16 new = SWAP16(packet->inner_at - ETHERNET_BYTES + len);
    load_bytes(skb, ETHERNET_BYTES + AT(ipv4, len), &old, sizeof old);
    store_bytes(skb, ETHERNET_BYTES + AT(ipv4, len), &new, sizeof new, 0);
    mend_ip_sum(skb, ETHERNET_BYTES + AT(ipv4, sum), old, new, sizeof new);
  } else {
    __u16 new = SWAP16(len);
    store_bytes(skb, ETHERNET_BYTES + AT(ipv6, payload_len), &new, sizeof new,
                0);
  }

  // The prefix of an IPv4-mapped address adds nothing to a sum. If the rest is
  // left to a card, the kernel takes only the pseudo-header's.
  __u32 pseudo = (__u32)sum_of_change(0, 0, &packet->key, AT(key, client_port),
                                      SWAP32(TCP + len));
  __u32 sum_at = packet->inner_at + AT(tcp, sum);
  mend_sum(skb, sum_at, 0, pseudo, BPF_F_PSEUDO_HDR);
  mend_sum(skb, sum_at, 0, (__u32)sum_of_change(0, 0, words, sizeof words, 0),
           0);
  return 1;
}

// Replaces the number at `at`, and mends the sum at `sum_at`. A packet that
// came with a wrong sum keeps one.
INLINE void replace(struct __sk_buff *skb, __u32 at, __u32 sum_at, __u32 old,
                    __u32 new) {
  __u32 from = SWAP32(old);
  __u32 to = SWAP32(new);
  store_bytes(skb, at, &to, sizeof to, 0);
  // At an odd offset each byte lies in the other half of its word.
  __u32 turn = at % 2 * 8;
  mend_sum(skb, sum_at, __builtin_rotateleft32(from, turn),
           __builtin_rotateleft32(to, turn), sizeof to);
}

// How the numbers of one packet are changed.
struct change {
  struct __sk_buff *skb;
  __u32 option_at;
  __u32 options_end;
  __u32 sum_at;
  __u32 shift;
  __u32 ack;
  // The client has come further than the socket. Its SACK blocks are then made
  // empty.
  __u32 is_clamped;
};

static long (*const repeat)(__u32 times, void *step, void *state,
                            __u64 flags) = (void *)BPF_FUNC_loop;

// Passes over one option, or changes it if it is SACK. It returns 1 when no
// more are to be looked at.
static long change_option(__u32 step, struct change *change) {
  (void)step;
  struct {
    __u8 kind, len;
  } option;
  __u32 at = change->option_at;
  if (at + sizeof option > change->options_end ||
      load_bytes(change->skb, at, &option, sizeof option) != 0 ||
      option.kind == OPTION_END) {
    return 1;
  }
  if (option.kind != OPTION_SACK) {
    change->option_at += option.kind == OPTION_NOP ? 1 : option.len;
    return 0;
  }
  for (__u32 edge = 0; edge < MAX_SACK_EDGES; edge++) {
    __u32 edge_at = at + sizeof option + 4 * edge;
    __u32 old;
    if (edge_at + 4 > at + option.len || edge_at + 4 > change->options_end ||
        load_bytes(change->skb, edge_at, &old, sizeof old) != 0) {
      break;
    }
    old = SWAP32(old);
    replace(change->skb, edge_at, change->sum_at, old,
            change->is_clamped ? change->ack : old - change->shift);
  }
  return 1;
}

// The caller must release it.
INLINE struct bpf_sock *socket_of(struct __sk_buff *skb,
                                  const struct key *key) {
  struct bpf_sock_tuple tuple;
  if ((key->client[0] | key->client[1]) == 0 && key->client[2] == IPV4_MAPPED) {
    tuple.ipv4.saddr = key->client[3];
    tuple.ipv4.daddr = key->server[3];
    tuple.ipv4.sport = key->client_port;
    tuple.ipv4.dport = key->server_port;
    return find_socket(skb, &tuple, sizeof tuple.ipv4, BPF_F_CURRENT_NETNS, 0);
  }
  __builtin_memcpy(&tuple.ipv6, key, sizeof *key);
  return find_socket(skb, &tuple, sizeof tuple.ipv6, BPF_F_CURRENT_NETNS, 0);
}

// Readies a packet for the server's socket.
INLINE int shift(struct __sk_buff *skb, struct forwarding *forwarding,
                 const struct packet *packet) {
  struct bpf_sock *any_socket = socket_of(skb, &packet->key);
  __u32 state = BPF_TCP_LISTEN;
  __u32 sent = 0;
  if (any_socket) {
    const struct tcp_sock *socket = to_tcp_sock(any_socket);
    state = any_socket->state;
    sent = socket ? socket->snd_nxt : 0;
    // An ACK for a node's bytes must not pass for that of the socket's FIN. The
    // socket would be done, and its client never be told.
    if (socket && sent == socket->write_seq && state != BPF_TCP_ESTABLISHED &&
        state != BPF_TCP_CLOSE_WAIT) {
      sent--;
    }
    release_socket(any_socket);
  }
  // The entry ends with its socket, and so not at a SYN that is only repeated.
  // From then on the kernel's resets have the numbers that the client expects.
  if (state == BPF_TCP_LISTEN ||
      (state == BPF_TCP_TIME_WAIT && packet->tcp.flags & FLAG_SYN)) {
    map_delete(&connections, &packet->key);
    return NEXT;
  }
  skb->tc_index = SHIFTED;
  if (!(packet->tcp.flags & FLAG_ACK) || state == BPF_TCP_TIME_WAIT) {
    return NEXT;
  }

  __u32 ack = SWAP32(packet->tcp.ack);
  struct change change = {.skb = skb,
                          .option_at = packet->inner_at + sizeof packet->tcp,
                          .options_end =
                              packet->inner_at + header_len(&packet->tcp),
                          .sum_at = packet->inner_at + AT(tcp, sum),
                          .shift = forwarding->shift};
  if (forwarding->is_lent) {
    change.is_clamped =
        !forwarding->is_behind && is_loans_ack(forwarding, &packet->tcp);
  } else if (forwarding->is_behind) {
    // TCP would drop an ACK for what only the node has sent, and every later
    // one too.
    forwarding->is_behind = is_before(sent + change.shift, forwarding->end);
    change.is_clamped =
        is_before(sent + change.shift, ack) && !is_before(forwarding->end, ack);
  }
  change.ack = change.is_clamped ? sent : ack - change.shift;
  replace(skb, packet->inner_at + AT(tcp, ack), change.sum_at, ack, change.ack);
  repeat(MAX_OPTIONS, change_option, &change, 0);
  return NEXT;
}

// Gives the news that a packet was too big to whoever sends on its connection.
INLINE int forward_too_big(struct __sk_buff *skb, const struct packet *packet) {
  __u16 kind;
  struct packet quoted = {.ether_type = packet->ether_type};
  if (load_bytes(skb, packet->inner_at, &kind, sizeof kind) != 0 ||
      SWAP16(kind) !=
          (packet->protocol == ICMP ? ICMP_TOO_BIG : ICMPV6_TOO_BIG) ||
      !read_ip(TC, skb, packet->inner_at + ICMP_BYTES, &quoted) ||
      quoted.protocol != TCP ||
      load_bytes(skb, quoted.inner_at, &quoted.tcp, AT(tcp, ack)) != 0) {
    return NEXT;
  }
  // The quoted packet went the other way.
  struct key key = {.client_port = quoted.tcp.destination_port,
                    .server_port = quoted.tcp.source_port};
  __builtin_memcpy(key.client, quoted.key.server, sizeof key.client);
  __builtin_memcpy(key.server, quoted.key.client, sizeof key.server);
  const struct forwarding *forwarding = map_lookup(&connections, &key);
  if (!forwarding) {
    return NEXT;
  }
  __u32 index = forwarding->borrower;
  const struct borrower *borrower = map_lookup(&borrowers, &index);
  if (borrower) {
    return send_to_node(skb, borrower, packet);
  }
  __u32 seq = SWAP32(quoted.tcp.seq);
  replace(skb, quoted.inner_at + AT(tcp, seq), packet->inner_at + ICMP_SUM_AT,
          seq, seq - forwarding->shift);
  skb->tc_index = SHIFTED;
  return NEXT;
}

SECTION("classifier")
int forward(struct __sk_buff *skb) {
  struct packet packet = {0};
  // A packet may pass several interfaces on its way up.
  if (skb->tc_index == SHIFTED || skb->vlan_present ||
      skb->pkt_type != FOR_THIS_HOST || !read_frame(TC, skb, &packet)) {
    return NEXT;
  }
  if (packet.protocol == ICMP || packet.protocol == ICMPV6) {
    return forward_too_big(skb, &packet);
  }
  struct forwarding *forwarding = read_tcp(TC, skb, &packet);
  if (!forwarding) {
    return NEXT;
  }
  if (skb->tc_index != COPIED && is_loans_ack(forwarding, &packet.tcp)) {
    __u32 ack = SWAP32(packet.tcp.ack);
    int is_news = is_awaited(forwarding, ack);
    // The last ACK tells the socket of the client's window and clock.
    int is_for_socket =
        forwarding->is_behind || !is_bare(&packet) || ack == forwarding->end;
    record(forwarding, &packet.tcp);
    if (forwarding->is_behind && !is_before(ack, forwarding->start)) {
      forwarding->is_behind = 0;
    }
    if (is_news) {
      forwarding->has_noticed = 1;
      notify(forwarding, &packet);
    }
    __u32 index = forwarding->borrower;
    const struct borrower *borrower = map_lookup(&borrowers, &index);
    if (borrower && !forwarding->is_behind) {
      if (is_for_socket) {
        skb->tc_index = COPIED;
        redirect_copy(skb, skb->ifindex, BPF_F_INGRESS);
        skb->tc_index = 0;
      }
      int is_ready = is_bare(&packet) || make_bare(skb, &packet);
      return is_ready ? send_to_node(skb, borrower, &packet) : DROP;
    }
  } else if (forwarding->is_lent && packet.tcp.flags & FLAG_RST) {
    notify(forwarding, &packet);
  }
  return shift(skb, forwarding, &packet);
}

SECTION("xdp.frags")
int forward_early(struct xdp_md *frame) {
  struct packet packet = {0};
  if (!read_frame(XDP, frame, &packet)) {
    return XDP_PASS;
  }
  struct forwarding *forwarding = read_tcp(XDP, frame, &packet);
  __u32 ack = SWAP32(packet.tcp.ack);
  if (!forwarding || !is_loans_ack(forwarding, &packet.tcp) ||
      !is_bare(&packet) || forwarding->is_behind || ack == forwarding->end ||
      is_awaited(forwarding, ack)) {
    return XDP_PASS;
  }
  __u32 index = forwarding->borrower;
  const struct borrower *borrower = map_lookup(&borrowers, &index);
  if (!borrower) {
    return XDP_PASS;
  }
  struct borrower headers = *borrower;
  int is_same_way = headers.interface == frame->ingress_ifindex;
  __u32 room = headers.is_ipv6 ? IPV6_WRAPPING_BYTES : IPV4_WRAPPING_BYTES;
  if ((!is_same_way && !headers.takes_xdp) ||
      xdp_adjust_head(frame, -(int)room) != 0) {
    return XDP_PASS;
  }
  record(forwarding, &packet.tcp);
  address(&headers, &packet,
          packet.inner_at - ETHERNET_BYTES + packet.inner_len);
  if (xdp_store_bytes(frame, 0, headers.ethernet, ETHERNET_BYTES + room) != 0) {
    return XDP_DROP;
  }
  return is_same_way ? XDP_TX : (int)redirect(headers.interface, 0);
}

// The filter of a socket that has been lent. An ACK that was not shifted would
// have it take bytes for delivered that are not. A reset needs no shift.
SECTION("socket")
int admit(struct __sk_buff *skb) {
  __u8 flags = 0;
  if (skb->tc_index != SHIFTED) {
    load_bytes(skb, AT(tcp, flags), &flags, sizeof flags);
  }
  return skb->tc_index == SHIFTED || flags & FLAG_RST ? (int)skb->len : 0;
}

// Finds the numbers of a connected socket, which only `TCP_REPAIR` would tell,
// and that needs a capability. The redirector runs this on a frame of its own,
// which has a key and then room for the answer. It returns 1 if it has one.
SECTION("classifier")
int peek(struct __sk_buff *skb) {
  struct key key;
  if (load_bytes(skb, ETHERNET_BYTES, &key, sizeof key) != 0) {
    return 0;
  }
  struct bpf_sock *any_socket = socket_of(skb, &key);
  if (!any_socket) {
    return 0;
  }
  const struct tcp_sock *socket = to_tcp_sock(any_socket);
  struct numbers numbers = {0};
  int is_found = socket && any_socket->state != BPF_TCP_LISTEN;
  if (is_found) {
    numbers = (struct numbers){
        socket->write_seq, socket->rcv_nxt, socket->rx_opt.mss_clamp,
        (__u32)((const struct sock *)socket)->sk_rx_dst_ifindex};
  }
  release_socket(any_socket);
  return is_found && store_bytes(skb, ETHERNET_BYTES + sizeof key, &numbers,
                                 sizeof numbers, 0) == 0;
}
